"""Components whose nodes are not one to an index value. Each has dense and gradient tests in a file of its own."""

NAMES = {"polynomial", "harmonic", "statespace", "interaction", "gp_state"}
