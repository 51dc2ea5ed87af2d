"""The global parameters of a model, for a batch of data sets."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Parameters:
    """Batch axis first. NaN marks what could not be estimated."""

    beta: np.ndarray  # (B, p)
    vcov: np.ndarray  # (B, p, p), the model-based covariance of beta
    scale: np.ndarray  # (B,), the value of the family's `scale_site`; 1 where it has none
    covariances: tuple[np.ndarray, ...]  # (B, q, q) for each of `Design.random`, on the predictor's scale
    # Site values, from an engine that works on the program itself and not on the design.
    sites: dict[str, np.ndarray] = field(default_factory=dict)
