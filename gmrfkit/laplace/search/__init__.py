"""Modes: of the field given the hyperparameters, and of the hyperparameters."""
