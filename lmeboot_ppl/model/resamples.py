"""The three forms in which a batch of resamples goes from a scheme to an engine. Batch axis first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .design import Design


@dataclass(frozen=True, eq=False)
class Responses:
    """The same rows with a new response."""

    y: np.ndarray  # (B, n)
    # The drawn random effects, (B, G, q) for each of `Design.random`, where the scheme draws them.
    effects: tuple[np.ndarray, ...] | None = None

    def __len__(self) -> int:
        return len(self.y)

    def one(self, design: Design, k: int) -> tuple[Design, np.ndarray | None]:
        """The design of one resample, and its source rows where they are not the original ones."""
        return replace(design, y=self.y[k]), None


@dataclass(frozen=True, eq=False)
class Rows:
    """Any choice of rows, with their new clusters, padded to one length."""

    rows: np.ndarray  # (B, N) source rows; any valid row where not `present`
    present: np.ndarray  # (B, N) bool
    codes: tuple[np.ndarray, ...]  # (B, N) new cluster in each of `Design.groupings`
    sizes: tuple[int, ...]  # bounds on the codes; a cluster may be empty

    def __len__(self) -> int:
        return len(self.rows)

    def one(self, design: Design, k: int) -> tuple[Design, np.ndarray | None]:
        present = self.present[k]
        rows = self.rows[k, present]
        return design.take(rows, tuple(codes[k, present] for codes in self.codes)), rows

    def row_counts(self, design: Design) -> np.ndarray:
        """(B, n): how often each resample holds each source row."""
        cells = self.rows + design.nobs * np.arange(len(self))[:, None]
        counts = np.bincount(cells.ravel(), self.present.ravel(), len(self) * design.nobs)
        return counts.reshape(len(self), design.nobs)

    @classmethod
    def kept(cls, design: Design, present: np.ndarray) -> Rows:
        """The original rows and clusters, where `present` (B, n) is true."""
        return cls(
            np.broadcast_to(np.arange(design.nobs), present.shape),
            present,
            tuple(np.broadcast_to(grouping.codes, present.shape) for grouping in design.groupings),
            tuple(grouping.size for grouping in design.groupings),
        )


@dataclass(frozen=True, eq=False)
class Copies:
    """Whole outermost clusters of a nested design. To an engine, k copies are a weight of k."""

    counts: np.ndarray  # (B, G), over `Design.outermost`

    def __len__(self) -> int:
        return len(self.counts)

    def one(self, design: Design, k: int) -> tuple[Design, np.ndarray | None]:
        counts = self.counts[k].astype(np.intp)
        cluster, _ = design.outermost
        rows, copy = repeat_with_rank(counts[cluster])
        new_cluster = (np.cumsum(counts) - counts)[cluster[rows]] + copy
        order = np.argsort(new_cluster, kind="stable")
        rows, new_cluster = rows[order], new_cluster[order]
        codes = tuple(new_cluster * grouping.size + grouping.codes[rows] for grouping in design.groupings)
        return design.take(rows, codes), rows

    def row_counts(self, design: Design) -> np.ndarray:
        return self.counts[:, design.outermost[0]].astype(float)


Resamples = Responses | Rows | Copies


def repeat_with_rank(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position repeated by its count, and each repeat's rank: [2, 1] gives [0, 0, 1], [0, 1, 0]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
