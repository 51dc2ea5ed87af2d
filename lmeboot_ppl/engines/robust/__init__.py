"""Robust estimators of the linear mixed model with one grouping factor."""

from __future__ import annotations

from typing import Any

from ...model.design import Design
from .balanced import CompositeTauEngine, SEngine
from .base import RobustEngine
from .das import DASEngine


def robust_engine(design: Design, method: str, tuning: Any) -> RobustEngine:
    """`tuning` is that of DAStau and DASvar. The constants of the other two are fixed."""
    if method in ("DAStau", "DASvar"):
        return DASEngine(design, method, tuning)
    return {"S": SEngine, "cTau": CompositeTauEngine}[method](design, method)
