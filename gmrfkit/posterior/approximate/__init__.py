"""The posterior of a Laplace fit: mixtures over its integration points."""
