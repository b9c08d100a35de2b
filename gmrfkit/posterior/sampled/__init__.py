"""The posterior of a sampled fit: its draws."""
