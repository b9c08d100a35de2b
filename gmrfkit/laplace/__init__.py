"""The nested Laplace engine (Rue, Martino and Chopin, 2009)."""
