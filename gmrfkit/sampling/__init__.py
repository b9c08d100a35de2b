"""Sparse MCMC: update blocks, the chains that run them, and their diagnostics."""
