"""Which engine fits which model by which method. Engines are imported on first use."""

from __future__ import annotations

from typing import Any

from ..model.description import Model
from .base import Engine
from .linear import LinearEngine

ROBUST_METHODS = ("S", "cTau", "DAStau", "DASvar")
METHODS = ("REML", "ML", "MAP", *ROBUST_METHODS)


def method_name(method: Any, model: Model, argument: str = "method") -> str:
    if method is None:
        return "REML" if model.design.family.linear else "ML"
    spellings = {name.lower(): name for name in METHODS}
    if not isinstance(method, str) or method.lower() not in spellings:
        raise ValueError(f"{argument} must be one of {list(METHODS)}, not {method!r}.")
    return spellings[method.lower()]


def choose_engine(model: Model, method: str) -> Engine:
    design = model.design
    if method in ROBUST_METHODS:
        from .robust import robust_engine

        return robust_engine(design, method, model.tuning)
    if method == "REML" and not design.family.linear:
        raise ValueError("REML needs a Gaussian response with the identity link. Use method='ML'.")
    if not design.random:
        from .glm import GLMEngine

        return GLMEngine(design, method)
    if not design.family.linear:
        from .glmm import GLMMEngine

        return GLMMEngine(design, method)
    return LinearEngine(design, method)
