"""Robust estimators of the linear mixed model with one grouping factor."""

from __future__ import annotations

from typing import Any

from ...model.design import Design
from .balanced import CompositeTauEngine, SEngine
from .base import RobustEngine, Weights
from .das import DASEngine
from .projection import indefinite, projected

__all__ = ["RobustEngine", "Weights", "indefinite", "projected", "robust_engine"]


def robust_engine(design: Design, method: str, tuning: Any) -> RobustEngine:
    if method in ("DAStau", "DASvar"):
        return DASEngine(design, method, tuning)
    if not (tuning is None or (isinstance(tuning, str) and tuning == "paper")):
        raise ValueError(
            f"The constants of {method} are fixed. tuning is for DAStau and DASvar; leave it out."
        )
    return {"S": SEngine, "cTau": CompositeTauEngine}[method](design, method)
