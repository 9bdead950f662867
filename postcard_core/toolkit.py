"""Helpers for authors of plugins and front ends. Like the top level, these names are kept for good."""

from typing import TYPE_CHECKING

from postcard_core.analysis.scoring import ScoredOptions
from postcard_core.checks import choice as check_choice
from postcard_core.checks import known_keys as check_keys
from postcard_core.checks import number as check_number
from postcard_core.checks import whole as check_whole
from postcard_core.companions import lent as _lent
from postcard_core.data.formula import default_prog_formula, formula_columns
from postcard_core.data.orders import common_order
from postcard_core.data.outcome import OutcomeColumns, Outcomes
from postcard_core.data.subjects import WithSubjects
from postcard_core.data.trial import Trials
from postcard_core.data.units import Units
from postcard_core.data.usage import ColumnUses, column_uses
from postcard_core.display.base import COLOURS as PLOT_COLOURS
from postcard_core.display.base import literal as plot_text
from postcard_core.errors import Notes
from postcard_core.glm.basis import orthonormalise
from postcard_core.glm.blinded import PooledFit
from postcard_core.glm.estimator import GlmEstimator
from postcard_core.glm.regression import fit_glm, fit_glms
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.contrast import Effects
from postcard_core.interfaces.contrast import contrast as wald_contrasts
from postcard_core.interfaces.details import Details, PlannedTest
from postcard_core.interfaces.effect import Effect
from postcard_core.interfaces.estimates import ArmEstimates, Estimates, PairEstimates
from postcard_core.interfaces.estimator import Example, Settings, Target
from postcard_core.interfaces.extensions import (
    Adjustment,
    Command,
    Comparison,
    DivisibleTrial,
    InferenceMethod,
    SubgroupMethod,
)
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.interfaces.influence import Linearisable
from postcard_core.interfaces.links import as_link
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.interfaces.redrawable import Redrawable
from postcard_core.options import declared as declared_options
from postcard_core.planning.design import PlanningOptions
from postcard_core.prognostic.library import resolve_learners
from postcard_core.registry.capabilities import require as require_capability
from postcard_core.registry.inference import adjusted_p_values
from postcard_core.registry.method import AnalysisOptions, estimator_columns
from postcard_core.registry.resolve import resolve as resolve_component

if TYPE_CHECKING:
    from postcard_files import check_output, write_atomic
    from postcard_planning import AssumedOptions, planning_options, size_without_history
else:
    __getattr__, __dir__ = _lent(
        __name__,
        {
            "postcard_files": ["check_output", "write_atomic"],
            "postcard_planning": ["AssumedOptions", "planning_options", "size_without_history"],
        },
    )

__all__ = [
    "PLOT_COLOURS",
    "Adjustment",
    "AnalysisOptions",
    "ArmEstimates",
    "AssumedOptions",
    "BlindVariance",
    "BlindedPlan",
    "ColumnUses",
    "Command",
    "Comparison",
    "Details",
    "DivisibleTrial",
    "Effect",
    "Effects",
    "Estimates",
    "Example",
    "GlmEstimator",
    "Hypothesis",
    "InferenceMethod",
    "Linearisable",
    "Notes",
    "OutcomeColumns",
    "OutcomeRange",
    "Outcomes",
    "PairEstimates",
    "PlannedTest",
    "PlannedTrial",
    "PlanningModel",
    "PlanningOptions",
    "PooledFit",
    "PowerFunction",
    "Redrawable",
    "ScoredOptions",
    "Settings",
    "SubgroupMethod",
    "Target",
    "Trials",
    "Units",
    "WithSubjects",
    "adjusted_p_values",
    "as_link",
    "check_choice",
    "check_keys",
    "check_number",
    "check_output",
    "check_whole",
    "column_uses",
    "common_order",
    "declared_options",
    "default_prog_formula",
    "estimator_columns",
    "fit_glm",
    "fit_glms",
    "formula_columns",
    "orthonormalise",
    "planning_options",
    "plot_text",
    "require_capability",
    "resolve_component",
    "resolve_learners",
    "size_without_history",
    "wald_contrasts",
    "write_atomic",
]
