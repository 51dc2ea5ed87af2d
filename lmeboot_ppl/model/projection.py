"""S and composite tau can estimate a matrix that is no covariance. This finds the nearest one that is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .parameters import Parameters


def indefinite(covariances: np.ndarray) -> np.ndarray:
    """Which of the matrices (B, q, q) have a negative eigenvalue, whatever the units of the effects."""
    known = np.nan_to_num(covariances)
    sd = np.sqrt(np.einsum("bjj->bj", known))
    products = sd[:, :, None] * sd[:, None]
    beside_zero = ((products == 0) & (known != 0)).any(axis=(1, 2))
    return beside_zero | (np.linalg.eigvalsh(known / np.where(products == 0, 1, products))[:, 0] < -1e-8)


def projected(parameters: Parameters) -> Parameters:
    """With negative eigenvalues set to zero. Valid covariances stay exactly as they are."""
    return replace(parameters, covariances=tuple(map(_nearest, parameters.covariances)))


def _nearest(covariances: np.ndarray) -> np.ndarray:
    which = indefinite(covariances)
    if not which.any():
        return covariances
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances[which]))
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    nearest = covariances.copy()
    nearest[which] = np.where(np.isnan(covariances[which]), np.nan, roots @ roots.swapaxes(1, 2))
    return nearest
