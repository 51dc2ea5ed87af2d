"""What every estimator offers, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from ..model.design import Design
from ..model.parameters import Parameters, Weights
from ..model.resamples import Resamples


class Status(IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    LOST_LEVEL = 2
    CONSTANT_RESPONSE = 3
    SEPARATION = 4
    QUASI_SEPARATION = 5

    @property
    def reason(self) -> str:
        return {
            Status.OK: "",
            Status.NOT_CONVERGED: "The optimiser found no optimum.",
            Status.LOST_LEVEL: "A factor level or a contrast is absent, so some terms cannot be estimated.",
            Status.CONSTANT_RESPONSE: "The response is constant, or the predictors leave no error in it.",
            Status.SEPARATION: "The predictors separate the responses fully, so estimates are infinite.",
            Status.QUASI_SEPARATION: "Some rows are predicted perfectly, so some estimates are infinite.",
        }[self]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Batch axis first."""

    parameters: Parameters
    deviance: np.ndarray  # (B,)
    singular: np.ndarray  # (B,) bool
    status: np.ndarray  # (B,) of Status

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, which: slice | np.ndarray) -> Estimates:
        return _combine([self], lambda arrays: arrays[0][which])

    @staticmethod
    def join(parts: Sequence[Estimates]) -> Estimates:
        return _combine(parts, np.concatenate)

    def blanked(self) -> Estimates:
        """With NaN for every value of a failed data set. A lost level leaves the other terms valid."""
        failed = (self.status != Status.OK) & (self.status != Status.LOST_LEVEL)
        if not failed.any():
            return self

        def blank(arrays: list[np.ndarray]) -> np.ndarray:
            array = arrays[0].copy()
            if array.dtype.kind in "fb":
                array[failed] = np.nan if array.dtype.kind == "f" else False
            return array

        return _combine([self], blank)


def _combine(parts: Sequence[Estimates], merge: Callable[[list[np.ndarray]], Any]) -> Estimates:
    all_parameters = [part.parameters for part in parts]
    first = all_parameters[0]
    parameters = Parameters(
        merge([p.beta for p in all_parameters]),
        merge([p.vcov for p in all_parameters]),
        merge([p.scale for p in all_parameters]),
        tuple(merge([p.covariances[j] for p in all_parameters]) for j in range(len(first.covariances))),
        {name: merge([p.sites[name] for p in all_parameters]) for name in first.sites},
    )
    return Estimates(
        parameters,
        merge([part.deviance for part in parts]),
        merge([part.singular for part in parts]),
        merge([part.status for part in parts]),
    )


class Engine(ABC):
    """One estimator on one design. Construction is cheap and refuses designs that it cannot fit."""

    name: ClassVar[str]  # for the printed fit
    robust: ClassVar[bool] = False

    def __init__(self, design: Design, method: str) -> None:
        self.design, self.method = design, method

    @property
    @abstractmethod
    def chunk_size(self) -> int:
        """How many resamples to hand to `refit` at once, from the design alone."""

    @abstractmethod
    def fit(self) -> Estimates:
        """The design's own data, as a batch of one."""

    @abstractmethod
    def refit(self, resamples: Resamples, start: Parameters, compiled: bool = True) -> Estimates:
        """Resamples of the design, from the batch of one `start`. Safe to call from several threads.

        `compiled=False` says that too little work will follow to pay for a compilation.
        """

    def prepare(self, start: Parameters) -> None:  # noqa: B027
        """A hint that new responses will follow, so that compilation can start while they are drawn."""

    def weights(self, parameters: Parameters) -> Weights:
        """The robustness weights of the design's own data, at a batch of one."""
        raise ValueError(f"Only robust fits have robustness weights, and this one is by {self.method}.")

    @abstractmethod
    def effects(self, parameters: Parameters, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The predicted random effects, (B, G, q) for each of `Design.random`, given responses (B, n)."""
