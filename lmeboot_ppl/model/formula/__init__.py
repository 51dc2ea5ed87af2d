"""Turn an lme4-style formula and a data frame into a model."""

from .build import from_formula
from .source import FormulaSource

__all__ = ["FormulaSource", "from_formula"]
