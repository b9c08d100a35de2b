"""A fit in words and tables, for a terminal and for a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gmrfkit.latent.fixed import Coefficients
from gmrfkit.latent.matern import mesh_field
from gmrfkit.likelihoods.censoring import Times
from gmrfkit.model.model import FIXED, Model, Response
from gmrfkit.priors.groups import prior_groups
from gmrfkit.priors.hyperparameters import Hyper

Section = tuple[str, "pd.DataFrame | Sequence[str]"]


class Summary(str):
    """The text of a summary. In a notebook it shows as HTML tables."""

    _sections: Sequence[Section]

    @classmethod
    def of(cls, sections: Sequence[Section]) -> Summary:
        sections = [(title, body) for title, body in sections if len(body)]
        summary = cls("\n\n".join(_as_text(title, body) for title, body in sections))
        summary._sections = sections
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<div>{''.join(_as_html(title, body) for title, body in self._sections)}</div>"


def _digits(table: pd.DataFrame) -> pd.DataFrame:
    """Four significant digits, and more where a row's values differ only beyond them."""
    if "sd" not in table:
        return table
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num(np.log10(np.abs(table["mean"]) / table["sd"]) + 2.5, posinf=0).clip(4, 12).astype(int)
    rows = [
        [_cell(column, value, digits) for column, value in row.items()]
        for (_, row), digits in zip(table.iterrows(), needed, strict=True)
    ]
    return pd.DataFrame(rows, table.index, table.columns)


def _cell(column: str, value: float, digits: int) -> str:
    return f"{value:.0f}" if column.startswith("ess") else _number(value, 4 if column in ("sd", "r_hat") else digits)


def _number(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < max(1e7, 10**digits) else f"{value:#.{digits}g}"


def _as_text(title: str, body: pd.DataFrame | Sequence[str]) -> str:
    if not isinstance(body, pd.DataFrame):
        lines = [
            part for line in body for part in textwrap.wrap(line, 98, subsequent_indent="    ", break_on_hyphens=False)
        ]
    elif "sd" in body:
        lines = _digits(body).to_string(col_space=9).splitlines()
    else:
        cells = [
            ["", *body.columns],
            *([str(name), *map(str, row)] for name, row in zip(body.index, body.to_numpy(), strict=True)),
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
        ]
    return "\n".join([title, *(f"  {line}" for line in lines)])


def _as_html(title: str, body: pd.DataFrame | Sequence[str]) -> str:
    if isinstance(body, pd.DataFrame):
        return f"<h4>{html.escape(title)}</h4>{_digits(body).to_html(escape=True, border=0)}"
    return f"<h4>{html.escape(title)}</h4><p>{'<br>'.join(map(html.escape, body))}</p>"


def describe_data(model: Model) -> list[str]:
    lines = [line for response in model.responses for line in _described(model, response)]
    unobserved = model.rows - len(np.unique(np.concatenate([response.whole.rows for response in model.responses])))
    return lines + [f"{unobserved:,} rows without an observation, predicted"] * (unobserved > 0)


def _described(model: Model, response: Response) -> Iterator[str]:
    likelihood, whole = response.likelihood, response.whole
    line = f"{response.name} likelihood, {f'variant {likelihood.variant}, ' * bool(likelihood.variant)}"
    line += f"{likelihood.link.name} link, {len(whole.rows):,} observations"
    yield line + (f": {Times.of(whole.data).described()}" if likelihood.is_survival else "")
    if likelihood.fitted_is != "mean":
        yield f"its fitted values are the {likelihood.fitted_is}"
    if (episodes := response.episodes) and episodes.first.max() > 0 and model.components[episodes.field].constraints:
        yield "each stratum's baseline sums to zero, so their levels differ only by the formula's terms"


def describe_terms(model: Model) -> pd.DataFrame:
    terms = [term for term in model.terms if term.name != FIXED]
    rows = [[term.description, len(term.labels), len(model.components[term.field].constraints or ())] for term in terms]
    table = pd.DataFrame(rows, [term.name for term in terms], ["model", "nodes", "constraints"])
    left_out = [int((term.index[0][0] < 0).sum()) for term in terms]
    return table.assign(**{"rows left out (missing index)": left_out}) if any(left_out) else table


def describe_levels(centred: Sequence[str]) -> list[str]:
    return [
        f"The data cannot tell the level of f({name}) from that of the intercept or of another flat term, which "
        f"therefore carries it: f({name}) sums to zero over its values in the data. The linear predictor is the same "
        "however the level is shared."
        for name in centred
    ]


def describe_graphs(model: Model) -> list[str]:
    """Those that are not in one piece."""
    return [f"f({term.name}): {note}" for term in model.terms for note in term.notes]


def describe_meshes(model: Model) -> list[str]:
    fields = {name: field for name, one in model.components.items() if (field := mesh_field(one)) is not None}
    return [f"f({name}): {field.mesh}{field.note and '; '}{field.note}" for name, field in fields.items()]


def describe_priors(model: Model) -> pd.DataFrame:
    rows = dict(_coefficient_priors(fixed)) if isinstance(fixed := model.components.get(FIXED), Coefficients) else {}
    rows |= {name: _hyper_prior(hyper) for name, hyper in zip(model.hyper_names, model.hypers, strict=True)}
    for group in prior_groups(model.hyper_names, model.hypers):
        if group.count > 1:
            setter = "user" if group.first.given & {"prior", "param"} else "default"
            rows |= {model.hyper_names[slot]: [f"{group.first.prior}, jointly", setter] for slot in group.slots}
    return pd.DataFrame(list(rows.values()), list(rows), ["prior", "set by"])


def _coefficient_priors(fixed: Coefficients) -> Iterator[tuple[str, list[str]]]:
    alike: dict[tuple[str, bool], list[str]] = {}
    for place, name in enumerate(fixed.nodes.labels):
        is_default = fixed.means[place] == 0 and fixed.precisions[place] == fixed.defaults[place]
        alike.setdefault((fixed.described(place), is_default), []).append(name)
    for (prior, is_default), names in alike.items():
        yield names[0] + f" and {len(names) - 1} more" * (len(names) > 1), [prior, "default" if is_default else "user"]


def _hyper_prior(hyper: Hyper) -> list[str]:
    if hyper.fixed:
        return [
            f"fixed at {hyper.scale(hyper.initial):.4g}",
            "user" if hyper.given & {"fixed", "initial"} else "default",
        ]
    return [str(hyper.prior), "user" if hyper.given & {"prior", "param"} else "default"]
