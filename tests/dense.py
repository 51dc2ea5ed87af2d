"""The linear mixed model's criterion by plain dense algebra, and random designs to try it on."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


def marginal_covariance(design, covariances, sigma):
    V = np.diag(sigma**2 / design.weights)
    for grouping, D in zip(design.random, covariances, strict=True):
        V = V + (grouping.codes[:, None] == grouping.codes) * (grouping.Z @ D @ grouping.Z.T)
    return V


def dense_fit(design, covariances, sigma, reml):
    """The deviance, the fixed effects and their covariance, at given variances."""
    V, X, y = marginal_covariance(design, covariances, sigma), design.X, design.y - design.offset
    information = X.T @ np.linalg.solve(V, X)
    beta = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    r = y - X @ beta
    deviance = np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)
    return deviance + reml * np.linalg.slogdet(information / (2 * np.pi))[1], beta, np.linalg.inv(information)


def dense_effects(design, covariances, sigma, beta):
    scores = np.linalg.solve(
        marginal_covariance(design, covariances, sigma), design.y - design.offset - design.X @ beta
    )
    return [
        np.array([D @ g.Z[g.codes == level].T @ scores[g.codes == level] for level in range(g.size)])
        for g, D in zip(design.random, covariances, strict=True)
    ]


def polished_deviance(design, covariances, sigma, reml):
    """The lowest deviance that SciPy finds, from near these variances."""
    masks = []
    for grouping in design.random:
        block = np.repeat(np.arange(len(grouping.blocks)), grouping.blocks)
        masks.append(np.tril(block[:, None] == block))

    def deviance(x):
        matrices, rest = [], x[1:]
        for mask in masks:
            L = np.zeros(mask.shape)
            L[mask], rest = rest[: mask.sum()], rest[mask.sum() :]
            matrices.append(L @ L.T)
        return dense_fit(design, matrices, np.exp(x[0]), reml)[0]

    roots = [
        np.linalg.cholesky(D + 0.01 * np.eye(len(D)))[m] for D, m in zip(covariances, masks, strict=True)
    ]
    return minimize(deviance, np.concatenate([[np.log(sigma)], *roots]), method="BFGS").fun


def random_frame(seed, rows=90):
    """Unbalanced: c within b within a, and u and v crossed with them."""
    rng = np.random.default_rng(seed)
    c = rng.integers(22, size=rows)
    b = rng.integers(12, size=22)[c]
    groups = {"a": b % 5, "b": b, "c": c, "u": rng.integers(7, size=rows), "v": rng.integers(4, size=rows)}
    x, z, w = rng.normal(size=rows), rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    y = 1 + x + rng.normal(size=rows) / np.sqrt(w)
    for codes in groups.values():
        y = (
            y
            + rng.uniform(0, 1) * rng.normal(size=22)[codes]
            + rng.uniform(0, 0.7) * rng.normal(size=22)[codes] * x
        )
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "o": rng.normal(size=rows), **groups})
