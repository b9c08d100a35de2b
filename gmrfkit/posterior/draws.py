"""Joint draws, as both kinds of fit give them."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Draws:
    """Joint draws. Each table has a row for each draw, and as columns the rows of the fit's table of that name.

    Attributes
    ----------
    hyper, fixed, linear_predictor, fitted : DataFrame
    random : dict of DataFrame
    response : DataFrame
        Posterior predictive draws: a new observation for each row of the data.
    log_likelihood : DataFrame
        Of each real observation; NaN in other rows.
    parameters : DataFrame
        Empty unless the model has further unknowns, such as a Gaussian process's coefficients.
    """

    hyper: pd.DataFrame
    fixed: pd.DataFrame
    random: dict[str, pd.DataFrame]
    linear_predictor: pd.DataFrame
    fitted: pd.DataFrame
    response: pd.DataFrame
    log_likelihood: pd.DataFrame
    parameters: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        names = [name for name in vars(self) if name != "parameters" or self.parameters.size]
        return f"<{len(self.fitted):,} draws of {', '.join(names)}>"
