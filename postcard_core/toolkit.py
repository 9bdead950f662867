"""Helpers for authors of plugins and front ends. Like the top level, these names are kept for good."""

from postcard_core.checks import choice as check_choice
from postcard_core.checks import known_keys as check_keys
from postcard_core.checks import number as check_number
from postcard_core.checks import whole as check_whole
from postcard_core.data.formula import default_prog_formula, formula_columns
from postcard_core.data.usage import ColumnUses, column_uses
from postcard_core.estimation.glm import fit_glm
from postcard_core.interfaces.links import as_link
from postcard_core.portable import write_atomic

__all__ = [
    "ColumnUses",
    "as_link",
    "check_choice",
    "check_keys",
    "check_number",
    "check_whole",
    "column_uses",
    "default_prog_formula",
    "fit_glm",
    "formula_columns",
    "write_atomic",
]
