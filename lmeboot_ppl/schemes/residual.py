"""The residual bootstrap of Carpenter, Goldstein and Rasbash (2003)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..model.description import Model
from ..model.families import Family
from ..model.fitted import Fitted
from ..model.program import Loadings, add_effects
from ..model.responses import response_distribution
from .base import ResponseSampler, Sampler, Scheme, ignored_clusters
from .keys import Draw, uniform_index
from .reflation import reflate, reflate_errors


@dataclass(frozen=True)
class Residual(Scheme):
    """Draw from the predicted effects and the conditional residuals, reflated to the estimated variances.

    Outside the Gaussian family, the response is drawn from the family given those effects.

    >>> import lmeboot_ppl as lb
    >>> fit = lb.fit("Reaction ~ Days + (Days | Subject)", lb.load_dataset("sleepstudy"))
    >>> lb.resample(fit, lb.Residual(), B=5, seed=1).shape
    (5, 180)
    """

    def obstacle(self, model: Model) -> str | None:
        design = model.design
        if not design.random and not design.family.linear:
            return "it needs random effects, or a Gaussian response with the identity link"
        return ignored_clusters(design)

    def sampler(self, fitted: Fitted, B: int) -> Sampler:
        design = fitted.design
        pools = tuple(map(reflate, fitted.effects, fitted.covariances))
        errors = None
        if design.family.linear:
            errors = reflate_errors((design.y - fitted.conditional) * np.sqrt(design.weights), fitted.scale)
        data = (Loadings.of(design), fitted.fixed, fitted.scale, pools, errors, design.weights**-0.5)
        return ResponseSampler(Draw(_draw, design.family, data, design.nobs))


def _draw(family: Family, data: Any, key: jax.Array) -> Any:
    loadings, fixed, scale, pools, errors, row_scales = data
    row_key, *keys = jax.random.split(key, len(pools) + 1)
    effects = tuple(
        pool[uniform_index(k, len(pool), (len(pool),))] for pool, k in zip(pools, keys, strict=True)
    )
    predictor = add_effects(fixed, loadings, effects)
    if errors is None:
        return response_distribution(family, predictor, scale, loadings.weights).sample(row_key), effects
    return predictor + row_scales * errors[uniform_index(row_key, len(errors), errors.shape)], effects
