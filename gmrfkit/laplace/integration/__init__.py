"""Designs for integrating over the hyperparameters."""
