"""Sparse symmetric linear algebra: patterns, Cholesky factors, selected inverses and constraints."""
