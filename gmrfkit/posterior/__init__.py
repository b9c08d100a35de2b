"""The marginals and predictions of a fit, whichever engine made it."""
