"""gmrfkit's own supernodal Cholesky factorisation, with its orderings, solves and selected inverse."""
