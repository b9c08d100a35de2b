"""The corrected approximation of p(y | theta): expectation propagation, with small clusters taken whole."""
