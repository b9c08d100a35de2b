"""Hyperparameters and their prior densities."""
