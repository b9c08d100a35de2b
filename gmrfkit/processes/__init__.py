"""Gaussian-process state-space models (Ghosh, Mukhopadhyay, Roy and Bhattacharya): two plug-ins to `gk.mcmc`."""

from gmrfkit.latent import COMPONENTS
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.processes.observation import GPObservation
from gmrfkit.processes.state import GPState

COMPONENTS["gp_state"] = GPState
LIKELIHOODS["observation"] = GPObservation
