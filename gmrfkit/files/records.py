"""The classes that a saved fit holds field by field. Their names here, and their fields, are part of the format."""

from __future__ import annotations

from gmrfkit.files import format1
from gmrfkit.formula import syntax
from gmrfkit.formula.assembly import Assembly, Decisions
from gmrfkit.formula.coefficients import CoefficientPriors
from gmrfkit.formula.evaluation import Memory
from gmrfkit.formula.fixed import Columns, FixedEffects
from gmrfkit.formula.outputs import Outputs
from gmrfkit.formula.places import Places
from gmrfkit.formula.projections import Projection
from gmrfkit.formula.replay import Recorded
from gmrfkit.formula.structure import Reading, Structure
from gmrfkit.formula.terms import Labelled, LatentTerm, Rows
from gmrfkit.inputs.clocks import Clock, Codes, Periods
from gmrfkit.inputs.columns import Kind
from gmrfkit.latent.axes import Axis
from gmrfkit.latent.defined import Definition, Lookup
from gmrfkit.meshes.covariates import Raster, Scattered
from gmrfkit.meshes.geometry import System
from gmrfkit.priors.hyperparameters import Settings

RECORDS: dict[str, type] = {
    # The model.
    "assembly": Assembly,
    "reading": Reading,
    "fixed design": Columns,
    "term": LatentTerm,
    "term's rows": Rows,
    "labelled": Labelled,
    "coefficients' priors": CoefficientPriors,
    "decisions": Decisions,
    "hyperparameter": Settings,
    "outputs": Outputs,
    "rgeneric": Definition,
    "lookup": Lookup,
    "axis": Axis,
    "clock": Clock,
    "clock of periods": Periods,
    "clock of codes": Codes,
    "projection": Projection,
    "coordinate system": System,
    # How new rows are read.
    "places": Places,
    "raster": Raster,
    "scattered values": Scattered,
    "structure": Structure,
    "fixed effects": FixedEffects,
    "constant": syntax.Constant,
    "name": syntax.Name,
    "operation": syntax.Operation,
    "call": syntax.Call,
    "memory": Memory,
    "kind": Kind,
    "recorded call": Recorded,
    "memory of format 1": format1.Record,
}
