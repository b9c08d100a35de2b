"""The hyperparameters as people read them."""

from __future__ import annotations

import re
from collections.abc import Mapping

from gmrfkit.model.model import Model
from gmrfkit.posterior.marginal import Marginal


def scale_marginals(model: Model, marginals: Mapping[str, Marginal]) -> dict[str, Marginal]:
    """From those of the free hyperparameters and of what is derived from them. What only serves that is left out."""
    found, derived = {}, [name for name in marginals if name not in model.hyper_names]
    for owner, slots in model.slots.items():
        for name, hyper in zip(model.hyper_names[slots], model.hypers[slots], strict=True):
            is_restated = hyper.has_joint_prior and any(one.startswith(f"{owner}.") for one in derived)
            is_restated &= not re.fullmatch(r"cor\d\d", hyper.name)
            if hyper.fixed or is_restated or hyper.name.startswith("pcor["):
                continue
            if hyper.is_precision and "prec" in hyper.name:
                found[f"{owner}.{hyper.name.replace('prec', 'sd', 1)}"] = marginals[name].transform(lambda x: x**-0.5)
            else:
                found[name] = marginals[name]
        found |= {name: marginals[name] for name in derived if name.startswith(f"{owner}.")}
    return found
