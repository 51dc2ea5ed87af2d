"""The global parameters of a model, for a batch of data sets."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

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


class Weights(NamedTuple):
    """The robustness weights of one fit. None where the estimator has none of that kind."""

    cluster: np.ndarray  # (G, k): one column, or one for each covariance block under DAS
    observation: np.ndarray | None = None  # (n,)
    pair: np.ndarray | None = None  # (G, pairs, 2): in the scale, and in the efficient loss
    pair_rows: np.ndarray | None = None  # (G, pairs, 2): the two rows of the design
    distance: np.ndarray | None = None  # (G,) under S: a cluster's squared distance over the scale
