"""What `gk.inla` and `gk.mcmc` return."""
