"""A formula bound to its data: the model, and all that is needed to read further rows as the fit's were read."""

from __future__ import annotations

import copy
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array
from gmrfkit.errors import ModelError, rows_named, unknown, warn
from gmrfkit.formula import projections, responses
from gmrfkit.formula.assembly import Assembly
from gmrfkit.formula.baseline import baseline_terms, with_strata
from gmrfkit.formula.coefficients import coefficient_priors, expands_factors, fixed_columns
from gmrfkit.formula.coordinates import with_pixels_named
from gmrfkit.formula.evaluation import ColumnReader, Learnt, Purpose, Reader
from gmrfkit.formula.levels import terms_to_centre
from gmrfkit.formula.mesh_terms import refuse_lost_points, settle_meshes
from gmrfkit.formula.modes import GivenMode
from gmrfkit.formula.outputs import Outputs
from gmrfkit.formula.patterns import PointProcess, as_poisson
from gmrfkit.formula.scaled_priors import scaled_precisions, scaled_settings
from gmrfkit.formula.structure import Reading, Structure, sides
from gmrfkit.formula.syntax import names_in, text
from gmrfkit.inputs.columns import as_numeric
from gmrfkit.inputs.matrices import as_matrix
from gmrfkit.inputs.tables import Table
from gmrfkit.model.model import Model
from gmrfkit.model.plugins import Plugin


@dataclass(frozen=True)
class Specification:
    """The arguments that define a model, whichever engine fits it.

    `by_row` holds those of `E`, `Ntrials`, `scale`, `weights` and `offset` that were given, and `link` and `A` are
    `control.predictor`'s.
    """

    formula: str
    family: Any = "gaussian"
    by_row: Mapping[str, Any] = field(default_factory=dict)
    control_family: Any = None
    control_fixed: Any = None
    link: Any = None
    priors: str = "default"
    A: Any = None
    control_hazard: Any = None
    contrasts: Any = None
    mode: GivenMode | None = None
    outputs: Outputs = field(default_factory=Outputs)


class Recipe:
    """Reads a formula and checks it against the data. `model` is the result.

    Attributes
    ----------
    formula
        As it was typed. It is not read again.
    by_row
        For each of `E` and the like that was given: its column's name, its one number, or None for an array. The
        trials of cbind(successes, failures) are an expression.
    """

    formula: str
    by_row: dict[str, Any]
    structure: Structure
    memory: Learnt
    assembly: Assembly

    def __init__(self, specification: Specification, data: Any, outer: Sequence[Mapping[str, Any]]) -> None:
        typed, pattern = specification.formula, None
        if isinstance(specification.family, PointProcess):
            if specification.A is not None:
                raise ModelError("a point process makes its own rows, so it takes no A. Leave it out.")
            pattern = as_poisson(specification.family, typed, specification.by_row, data, outer)
            specification = replace(specification, formula=pattern.formula, family="poisson", by_row=pattern.by_row)
            data = pattern.data
        likelihoods = responses.likelihoods(specification.family, specification.control_family)
        plugins = [one for one in likelihoods.values() if isinstance(one, Plugin)]
        left, right = sides(specification.formula)
        left, by_row = responses.as_trials(left, likelihoods, specification.by_row)
        matrix = None if specification.A is None else as_matrix(specification.A, "A of control_predictor")
        if matrix is None:
            observed = reader = ColumnReader.learning(
                data, outer, responses.response_parts(left), names_in(right, True)
            )
        else:
            observed, reader = projections.readers(matrix, data, outer, responses.response_parts(left))
        outcomes = responses.response_columns(left, observed)
        responses.match_kinds(likelihoods, outcomes)
        right, strata = with_strata(right) if any(one.has_baseline for one in likelihoods.values()) else (right, None)
        structure = Structure.of(left, right, reader, {k: v for one in plugins for k, v in one.term_defaults.items()})
        structure.fixed.choose_codings(specification.contrasts, expands_factors(specification.control_fixed))
        structure.latent.extend(baseline_terms(likelihoods, outcomes, specification.control_hazard, strata))
        arguments = responses.row_arguments(by_row, observed)
        reading = structure.read(reader, arguments.get("offset") if matrix is None else None)
        priors = partial(
            coefficient_priors,
            reading.fixed.names,
            specification.control_fixed,
            structure.linear,
            0 if structure.fixed.has_intercept else None,
            max((one.intercept_precision for one in plugins), default=0.0),
        )
        link = specification.link
        link = link if link is None else as_numeric(observed.table.aligned(link, "link"), "link", observed.labels)
        family = specification.family, specification.control_family
        assembly = Assembly(*family, structure.latent, reading, outcomes, arguments, priors(), link, len(reader.labels))
        assembly.projection = None if matrix is None else projections.Projection(matrix, observed.labels)
        assembly.places = pattern.places if pattern else None
        outputs = specification.outputs
        assembly.outputs = replace(outputs, columns=outputs.columns | fixed_columns(specification.control_fixed))
        _refuse_missing(assembly, reading)
        settle_meshes(assembly, pattern.meshes if pattern else {})
        if centred := terms_to_centre(assembly.model, reading.terms):
            assembly = replace(assembly, decisions=replace(assembly.decisions, centred=centred))
        short = [term.name for term in structure.latent if term.follows_the_data]
        if specification.priors == "scaled" or short:
            model = assembly.model
            hypers = scaled_settings(model, reading.terms, None if specification.priors == "scaled" else short)
            decisions = replace(assembly.decisions, hypers=hypers)
            coefficients = priors(scaled_precisions(model)) if reading.fixed.names and not plugins else assembly.priors
            assembly = replace(assembly, priors=coefficients, decisions=decisions)
        if specification.mode is not None:
            hypers = specification.mode.settings(assembly.model)
            assembly = replace(assembly, decisions=replace(assembly.decisions, hypers=hypers))
        by_row = {key: None if np.ndim(value) else value for key, value in by_row.items()}
        self._hold(typed, {"E": 1.0} if pattern else by_row, structure, reader.memory, assembly)

    @classmethod
    def of(
        cls, formula: str, by_row: dict[str, Any], structure: Structure, memory: Learnt, assembly: Assembly
    ) -> Recipe:
        """From its attributes."""
        recipe = cls.__new__(cls)
        recipe._hold(formula, by_row, structure, memory, assembly)
        return recipe

    def _hold(self, *attributes: Any) -> None:
        self.formula, self.by_row, self.structure, self.memory, self.assembly = attributes
        self.model: Model = self.assembly.model
        self.sizes = {key: values for key, values in self.assembly.arguments.items() if key in responses.SIZES}

    def read(
        self, table: Table, by_row: Mapping[str, Any], context: Mapping[str, Any], exclude: Any = None
    ) -> tuple[Reading, dict[str, Array]]:
        """New rows, coded as the fit's were, and their values of the arguments in `by_row`. They lack the terms that
        `exclude` names.
        """
        table = with_pixels_named(table, [term.places for term in self.structure.latent if term.places])
        if self.assembly.places:
            table = self.assembly.places.completed(table, context)
        reader = self._reader(table, context, "predict")
        arguments = responses.row_arguments(by_row, reader)
        absent = {name: self.assembly.reading.terms[name].emptied(len(reader.labels)) for name in self.named(exclude)}
        reading = self.structure.read(reader, arguments.get("offset"), absent)
        if len(self.model.responses) == 1:
            _refuse_missing(self.assembly, reading, absent)
        return reading, arguments

    def named(self, exclude: Any) -> list[str]:
        """The terms that `exclude` names."""
        baselines = {one.episodes.field for one in self.model.responses if one.episodes}
        known = [term.name for term in self.structure.latent if term.name not in baselines]
        names = [] if exclude is None else list(exclude) if pd.api.types.is_list_like(exclude) else [exclude]
        for name in (name for name in names if name not in known):
            if name in [*self.assembly.reading.fixed.names, *map(text, self.structure.fixed.variables)]:
                raise ModelError(f"exclude takes random effects and smooths, and {name} is fixed. Give it a value.")
            raise unknown("term in exclude", name, known)
        return names

    def appended(self, newdata: Any, context: Mapping[str, Any]) -> Recipe:
        """The old rows and then the new, coded as the old were, and with the defaults that they gave."""
        if self.assembly.projection or self.assembly.places:
            raise ModelError("update is not implemented for a point process, or with A. Fit all the rows anew.")
        if arrays := [name for name, value in self.by_row.items() if value is None]:
            raise ModelError(
                f"the fit had {arrays[0]}= as an array, which new rows cannot extend. Give a column's name."
            )
        table, old, labels = Table(newdata), self.assembly, self.model.row_labels
        reader = self._reader(table, context, "update")
        outcomes = responses.response_columns(self.structure.response, reader)
        arguments = responses.row_arguments(self.by_row, reader)
        new = self.structure.read(reader, arguments.get("offset"))
        is_counted = not table.is_frame or (isinstance(labels, pd.RangeIndex) and labels.isin(new.labels).any())
        labels = pd.RangeIndex(len(labels) + len(new.labels)) if is_counted else labels.append(new.labels)
        pairs = zip(old.outcomes.items(), outcomes.values(), strict=True)
        assembly = replace(
            old,
            reading=old.reading.joined(new, labels),
            outcomes={name: np.append(values, more, axis=-1) for (name, values), more in pairs},
            arguments={name: np.append(values, arguments[name]) for name, values in old.arguments.items()},
            link=None if old.link is None else np.append(old.link, np.full(len(new.labels), np.nan)),
            decisions=copy.deepcopy(old.decisions),
        )
        _refuse_missing(assembly, assembly.reading)
        return Recipe.of(self.formula, self.by_row, self.structure, reader.memory.lengthened(len(labels)), assembly)

    def _reader(self, table: Table, context: Mapping[str, Any], purpose: Purpose) -> Reader:
        reader = self.memory.reader(table, context, purpose)
        if not len(reader.labels):
            raise ModelError("newdata has no rows.")
        return reader


def _needed_indices(assembly: Assembly) -> dict[str, str]:
    return {term.needed_index: term.name for term in assembly.terms if term.needed_index}


def _refuse_missing(assembly: Assembly, reading: Reading, excluded: Container[str] = ()) -> None:
    """With several likelihoods, NaN marks the rows of those to which a covariate does not belong."""
    found = assembly.responses
    refuse_lost_points(assembly, reading, excluded)
    if assembly.projection is not None and reading is assembly.reading:  # a stack pads its effects with NaN
        return
    for name, lost in reading.missing.items():
        if len(found) == 1 and lost.any() and name in (indices := _needed_indices(assembly)):
            remedy = f"exclude=[{indices[name]!r}]" if reading is not assembly.reading else "f(), which skips them"
            raise ModelError(
                f"{name} is missing in {rows_named(reading.labels, lost)}. Drop those rows or fill it in; or, for rows "
                f"without the term, use {remedy}."
            )
        if len(found) == 1 and lost.any():
            raise ModelError(
                f"{name} is missing (NaN) in {rows_named(reading.labels, lost)}. Drop those rows or impute the "
                "values; or, if the term does not belong in them, fill in 0 (for a factor, its first level)."
            )
        for response in found if lost.any() else ():
            if (own := lost[response.rows]).any() and not own.all() and response.data.y.any():
                warn(
                    f"{name} is missing in some rows of the {response.name} likelihood, but not in all, and counts "
                    f"as 0 in {rows_named(response.data.labels, own)}. If that is meant, fill in 0."
                )
