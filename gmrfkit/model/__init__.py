"""A latent Gaussian model as the engines see it, and the contract of what plugs into the sampler."""
