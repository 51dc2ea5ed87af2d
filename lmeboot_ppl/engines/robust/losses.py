"""Bounded losses of squared distances, and the M-scale that they define."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

# Gives ρ(x) and ρ'(x). ρ rises from 0 to 1.
Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

OPTIMAL_SLOPE = 1 / 6.5  # of the optimal loss at zero, where a pair has full weight


def optimal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Muler and Yohai (2002). Between 4 and 9 their quartic is 1 - t³(2 - t/5)/325, where t = 9 - x."""
    t = 9 - np.clip(x, 4, 9)
    square = t * t
    rho = (t * (1 / 1625) - 2 / 325) * t * square
    rho += np.minimum(x, 4) * OPTIMAL_SLOPE + (1 - 4 * OPTIMAL_SLOPE)
    return rho, (6 / 325 - t * (4 / 1625)) * square


@cache
def rocke(dimension: int) -> Loss:
    """Rocke (1996), with an asymptotic rejection probability of 0.1."""
    from scipy.special import chdtri

    width = min(chdtri(dimension, 0.1) / dimension - 1, 1)

    def loss(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = np.clip((x - 1) / width, -1, 1)
        square = t * t
        return 0.5 + t * (3 - square) / 4, (1 - square) * (0.75 / width)

    return loss


def m_scale(values: np.ndarray, loss: Loss, level: float) -> np.ndarray:
    """The s with mean ρ(values / s) = level, along the last axis: Newton on log s, inside a bracket."""
    count = values.shape[-1]
    m = values.reshape(-1, count)
    rank = min(int(count * (1 - level)), count - 1)
    log_s = np.log(np.partition(m, rank, axis=1)[:, rank] / _midpoint(loss))
    result, position = log_s.copy(), np.arange(len(m))
    low, high, ones = np.full(len(m), -np.inf), np.full(len(m), np.inf), np.ones(count)
    for _ in range(100):
        x = m * np.exp(-log_s)[:, None]
        rho, slope = loss(x)
        # Where a whole interval solves the equation, the margin picks its lower end.
        excess = rho @ ones - (level + 1e-13) * count
        low, high = np.where(excess > 0, log_s, low), np.where(excess > 0, high, log_s)
        step = np.clip(excess / np.einsum("ij,ij->i", slope, x), -1, 1)
        going = (np.abs(step) > 1e-7) & (high - low > 1e-13)
        log_s = log_s + step
        astray = (np.abs(step) > 1e-7) & ((log_s <= low) | (log_s >= high))
        log_s = np.where(astray, (low + high) / 2, log_s)
        result[position] = log_s
        if not going.any():
            break
        if not going.all():
            m, position, log_s, low, high = (array[going] for array in (m, position, log_s, low, high))
    return np.exp(result).reshape(values.shape[:-1])


@cache
def _midpoint(loss: Loss) -> float:
    x = np.linspace(0, 9, 901)
    return float(x[np.searchsorted(loss(x)[0], 0.5)])


@cache
def normal_scale(loss: Loss, dimension: int, level: float) -> float:
    """The M-scale of χ², on the grid of 5000 quantiles that is part of the estimators' definition."""
    from scipy.special import chdtri

    return float(m_scale(chdtri(dimension, np.linspace(0.0001, 0.9999, 5000)), loss, level))
