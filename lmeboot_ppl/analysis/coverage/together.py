"""Fit data sets that differ only in their response as a batch. A lone fit costs as much as 1000 refits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engines.base import Estimates, Status
from ...engines.choice import choose_engine
from ...model.description import Model
from ...model.design import Design
from ...model.parameters import Parameters
from ...model.resamples import Responses

_LEAST = 4
_STARTS = (1.0, 0.01, 64.0)  # the variance that each effect adds to a row, over that of its error


def same_design(a: Design, b: Design) -> bool:
    """But for the response."""
    return (a.X is b.X and a.groupings is b.groupings) or replace(a, y=b.y).fingerprint == b.fingerprint


def fit_together(models: Sequence[Model], method: str) -> Sequence[Estimates | None]:
    """None for a data set that needs a fit of its own, as where the starts reach different optima."""
    if len(models) < _LEAST or method not in ("REML", "ML") or models[0].general is not None:
        return [None] * len(models)
    design = models[0].design
    if not (design.random and design.family.linear and all(same_design(m.design, design) for m in models)):
        return [None] * len(models)

    engine, responses = choose_engine(models[0], method), Responses(np.stack([m.design.y for m in models]))
    units = [np.diag(design.nobs / (design.weights @ g.Z**2))[None] for g in design.random]
    p = len(design.terms)
    found = [
        engine.refit(
            responses,
            Parameters(np.zeros((1, p)), np.zeros((1, p, p)), np.ones(1), tuple(size * u for u in units)),
        )
        for size in _STARTS
    ]
    agreed = np.all([each.status == Status.OK for each in found], axis=0)
    agreed &= np.ptp([each.deviance for each in found], axis=0) < 1e-7
    return [found[0][k : k + 1] if agreed[k] else None for k in range(len(models))]
