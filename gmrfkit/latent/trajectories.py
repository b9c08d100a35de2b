"""The paths that a linear system can take when some of its states have no noise.

Such states obey x[t + 1] = G x[t] exactly. As constraints that would be one for each time, and far too many.
But all such paths are sums of short pulses, shifted in time, and of the few paths that no noise reaches.
That is a sparse basis, and the field is made of the coordinates in it.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.latent.precision import identity

_NEGLIGIBLE = 1e-11


def innovations(evolution: Array, steps: int) -> Sparse:
    """The rows x[t + 1] - G x[t] of a path that is laid out time by time."""
    later, earlier = sp.eye_array(steps - 1, steps, k=1), sp.eye_array(steps - 1, steps)
    return sp.csr_array(
        sp.kron(later, identity(len(evolution)), format="csr") - sp.kron(earlier, sp.csr_array(evolution), format="csr")
    )


def path_basis(evolution: Array, noisy: Array, steps: int) -> Sparse:
    """A column for each direction in which a path can vary, if only the states `noisy` get innovations."""
    size = len(evolution)
    if noisy.all():
        return identity(steps * size)
    pulses = _pulses(evolution, noisy)
    columns = [sp.csr_array((steps * size, 0))]
    for pulse in pulses:  # every shift that overlaps the times, from the one whose last state falls on the first
        width = steps + len(pulse) - 1
        columns.append(
            sum(
                sp.kron(sp.eye_array(steps, width, k=len(pulse) - 1 - lag), sp.csr_array(state[:, None]), format="csr")
                for lag, state in enumerate(pulse)
            )
        )
    unreached = scipy.linalg.null_space(np.vstack(pulses), _NEGLIGIBLE) if pulses else np.eye(size)
    columns.append(sp.csr_array(free_paths(evolution, _tidy(unreached), steps)))
    return sp.csr_array(sp.hstack(columns))


def free_paths(evolution: Array, starts: Array, steps: int) -> Array:
    """The paths without noise from each column of `starts`."""
    paths, power = starts[None], evolution
    with np.errstate(over="ignore", invalid="ignore"):
        while len(paths) < steps:
            paths, power = np.concatenate([paths, power @ paths]), power @ power
    if not np.abs(paths[:steps]).max(initial=0) < 1e100:
        raise ModelError("G makes the states grow too fast to compute over these times. Check its eigenvalues.")
    return paths[:steps].reshape(steps * len(evolution), -1)


def _pulses(evolution: Array, noisy: Array) -> list[Array]:
    """The shortest paths from zero back to zero, one for each noisy state. A row is a time."""
    size = len(evolution)
    found: list[Array] = []
    for length in range(1, size + 1):
        if len(found) == noisy.sum():
            break
        rules = innovations(evolution, length + 2).toarray()[np.tile(~noisy, length + 1), size:-size]
        known = [
            np.pad(pulse, [(shift, length - len(pulse) - shift), (0, 0)]).ravel()
            for pulse in found
            for shift in range(length - len(pulse) + 1)
        ]
        new = _tidy(scipy.linalg.null_space(np.vstack([rules, *known]), _NEGLIGIBLE))
        found += [pulse.reshape(length, size) for pulse in new.T]
    return found


def _tidy(basis: Array) -> Array:
    """The same span with as many exact zeros as elimination gives."""
    if not basis.shape[1]:
        return basis
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    basis = basis @ np.linalg.inv(basis[pivots])
    return np.where(np.abs(basis - np.round(basis)) < 1e-12, np.round(basis), basis)
