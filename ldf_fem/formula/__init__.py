"""Formulas typed by users: parsed into a tree, never executed. Nothing here is collective."""

from ldf_fem.formula.formula import Formula, parse
from ldf_fem.formula.transcription import from_ufl

__all__ = ["Formula", "from_ufl", "parse"]
