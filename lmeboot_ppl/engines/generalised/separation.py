"""Decide whether a binomial or count likelihood has a finite maximum.

A row with only successes pulls its predictor to +∞, and one with only failures or zeros to -∞. The
estimates are infinite when some direction d moves rows only the way they pull and leaves all others
in place (Albert and Anderson 1984). By Stiemke's lemma, no such d moves any row of a set that has
multipliers λ with Σ λx = 0 and the signs of the pulls. The scores of a GLM fit nearly are such
multipliers, and its coefficients nearly such a d, so most verdicts are proved from the fit.
A linear programme settles the others.
"""

from __future__ import annotations

import numpy as np

from ..algebra import inverse
from ..base import Status
from .cells import Cells
from .likelihoods import Likelihood
from .scoring import Ascent

_SOLID_SCORE = 1e-7  # relative to a typical row's information: far above rounding error
_UNDECIDED = -1


def separation(likelihood: Likelihood, cells: Cells, ascent: Ascent, unit: float) -> np.ndarray:
    """For each data set: OK, CONSTANT_RESPONSE, SEPARATION or QUASI_SEPARATION."""
    status = np.full(len(ascent.converged), int(Status.OK))
    pulls = likelihood.pulls(cells.y)
    if pulls is None:
        return status
    present = np.broadcast_to(cells.w > 0, pulls.shape)
    pulls = pulls * present
    constant = np.abs(pulls.sum(axis=0)) == present.sum(axis=0)
    status[constant] = Status.CONSTANT_RESPONSE
    if len(ascent.gamma) == 0:
        return status

    score = likelihood.slopes(cells.predictor(ascent.gamma), cells.y, cells.w, 1.0)[0] / unit
    fading = (pulls != 0) & ~(score * pulls > _SOLID_SCORE)
    doubtful = np.flatnonzero(~constant & pulls.any(axis=0) & (fading.any(axis=0) | ~ascent.converged))
    if len(doubtful):
        part = (array[:, doubtful] for array in (ascent.gamma, score, pulls, fading))
        status[doubtful] = _prove(cells.take(doubtful), *part)
    for k in np.flatnonzero(status == _UNDECIDED):
        status[k] = _programme(cells.columns.Q[present[:, k]], pulls[present[:, k], k])
    return status


def _prove(
    cells: Cells, gamma: np.ndarray, score: np.ndarray, pulls: np.ndarray, fading: np.ndarray
) -> np.ndarray:
    """Show that the rows whose scores have not faded cannot move, then look in the directions that leaves."""
    Q, solid = cells.columns.Q, (cells.w > 0) & ~fading
    grams = np.nan_to_num(np.moveaxis(cells.columns.grams(solid / len(Q)) + cells.null, -1, 0))
    values, vectors = np.linalg.eigh(grams)
    loose = values < 1e-14
    clear_rank = (loose | (values > 1e-8)).all(axis=1)
    free = np.moveaxis((vectors * loose[:, None]) @ vectors.swapaxes(1, 2), 0, -1)

    # With these weights λ = score - weight * shift, which keeps its sign where |shift| < 1.
    weights = solid * np.where(pulls == 0, 1.0, np.abs(score))
    covariance = inverse(np, cells._replace(null=cells.null + free).information(weights))[0]
    shift = Q @ np.einsum("ijb,jb->ib", covariance, Q.T @ np.where(solid, score, 0))
    pinned = clear_rank & (np.where(solid & (pulls != 0), np.abs(shift), 0).max(axis=0) < 0.5)

    moves = Q @ np.einsum("ijb,jb->ib", free, gamma)
    escapes = (~fading | (moves * pulls > 1e-6 * (1 + np.abs(moves).max(axis=0)))).all(axis=0)
    return np.select(
        [~pinned, ~loose.any(axis=1), ~(escapes & fading.any(axis=0)), solid.any(axis=0)],
        [_UNDECIDED, Status.OK, _UNDECIDED, Status.QUASI_SEPARATION],
        Status.SEPARATION,
    )


def _programme(Q: np.ndarray, pulls: np.ndarray) -> Status:
    """First for a direction that moves any row, then for one that moves them all."""
    from scipy.optimize import linprog

    signed, fixed = Q[pulls != 0] * pulls[pulls != 0, None], Q[pulls == 0]
    any_row = linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), fixed, np.zeros(len(fixed)), bounds=(-1, 1)
    )
    if not any_row.success:
        return Status.NOT_CONVERGED
    if (signed @ any_row.x).max() < 1e-6:
        return Status.OK
    if len(fixed):
        return Status.QUASI_SEPARATION
    margin = np.eye(Q.shape[1] + 1)[-1]
    all_rows = linprog(
        -margin, np.column_stack([-signed, np.ones(len(signed))]), np.zeros(len(signed)), bounds=(-1, 1)
    )
    return Status.SEPARATION if all_rows.success and all_rows.x[-1] > 1e-7 else Status.QUASI_SEPARATION
