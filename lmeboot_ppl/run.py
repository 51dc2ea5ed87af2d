"""One bootstrap run: a fit, a scheme and a seed, from which any replicate can be made again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .engines.base import Engine, Estimates, Status
from .engines.choice import choose_engine, method_name
from .execution import Checkpoint, run_chunks, split
from .execution.identity import digest
from .fit import Fit
from .model.parameters import Parameters
from .model.resamples import Resamples
from .results.record import Batch, Jackknife
from .results.robustness import WILD_NOTE
from .results.statistics import Unpacked, conform, unpack
from .schemes import Scheme, choose_scheme
from .schemes.jackknife import LeaveOut
from .schemes.keys import as_seed

MAX_REPLICATES = 10_000_000
MAX_STORED_NUMBERS = 500_000_000

Statistic = Callable[[Fit], Any]
# For each replicate, its statistic, or why there is none: a message, or None if the refit failed.
Outcomes = list[Unpacked | str | None]


def checked_count(argument: str, count: Any, most: int = MAX_REPLICATES) -> int:
    whole = isinstance(count, int | np.integer) or (isinstance(count, float) and count.is_integer())
    if isinstance(count, bool) or not whole or not 1 <= count <= most:
        raise ValueError(f"{argument} must be a whole number from 1 to {most:,}, not {count!r}.")
    return int(count)


class Run:
    """Construction makes every check, so that a refusal comes before any long work."""

    def __init__(
        self,
        fit: Fit,
        scheme: Scheme | str | None,
        B: int,
        seed: Any,
        *,
        statistic: Statistic | None = None,
        refit_method: str | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be the result of lmeboot_ppl.fit, not {type(fit).__name__}.")
        if (status := Status(fit._estimates.status[0])) != Status.OK:
            raise ValueError(f"A failed fit cannot be bootstrapped. {status.reason}")
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, not {progress!r}.")
        if statistic is not None and not callable(statistic):
            raise TypeError(f"statistic must be a function of a Fit, not {type(statistic).__name__}.")
        self.fit, self.model, self.progress = fit, fit._model, progress
        self.B, self.seed = checked_count("B", B), as_seed(seed)
        self.scheme = choose_scheme(scheme, self.model)

        if refit_method is None:
            # Drawn responses hold no outliers to resist, but drawn rows do.
            refit_method = "ML" if fit._engine.robust and not self.scheme.resamples_rows else fit.method
        self.method = method_name(refit_method, self.model, "refit_method")
        self.engine: Engine = (
            fit._engine if self.method == fit.method else choose_engine(self.model, self.method)
        )

        self.statistic = statistic
        self.template = None if statistic is None else unpack(statistic(fit))
        each = len(self.model.design.terms) ** 2 + (0 if self.template is None else self.template.values.size)
        if self.B * each > MAX_STORED_NUMBERS:
            raise ValueError(
                f"B={self.B:,} replicates of {each:,} numbers pass the limit of {MAX_STORED_NUMBERS:,}. "
                "Lower B."
            )
        self.sampler = self.scheme.sampler(fit._fitted, self.B)
        self.notes = self.sampler.notes + (WILD_NOTE,) * (
            self.engine.robust and self.scheme.reweights_clusters
        )

    @cached_property
    def start(self) -> Parameters:
        """The original data's estimates by the method of the refits."""
        return (self.fit._estimates if self.engine is self.fit._engine else self.engine.fit()).parameters

    @cached_property
    def chunks(self) -> list[range]:
        return split(self.B, self.engine.chunk_size)

    def resamples(self, replicates: range) -> Resamples:
        return self.sampler(self.seed, replicates)

    def refit(self, replicates: range) -> Estimates:
        return self.engine.refit(self.resamples(replicates), self.start).blanked()

    def identity(self) -> dict[str, Any]:
        """What a checkpoint of this run must agree on."""
        job = {
            "model": self.model.source.title,
            "data or design": self.model.fingerprint(self.fit.method, self.method),
            "method": self.fit.method,
            "refit_method": self.method,
            "scheme": repr(self.scheme),
            "seed": self.seed,
            "B": self.B,
        }
        if strata := getattr(self.scheme, "strata", None):  # columns that the design does not hold
            job["strata"] = digest(*map(self.model.column, [strata] if isinstance(strata, str) else strata))
        if self.template is not None:
            job["statistic"] = digest(self.statistic, repr(self.template.forms), self.template.values)
        return job

    def estimates(self, executor: Any = None, checkpoint: Checkpoint | None = None) -> Estimates:
        """Of all B replicates. The executor is not kept, since a result outlives it."""
        start = self.start
        if executor is None and not self.scheme.resamples_rows:
            self.engine.prepare(start)
        parts = run_chunks(
            self.refit, self.chunks, "Refits", self.progress, executor=executor, checkpoint=checkpoint
        )
        return self.adjusted(Estimates.join(parts))

    def adjusted(self, estimates: Estimates) -> Estimates:
        """After the scheme's last step over all B replicates."""
        return replace(
            estimates, parameters=self.scheme.adjust(estimates.parameters, self.fit._estimates.parameters)
        )

    def outcomes(
        self,
        estimates: Estimates,
        resamples: Callable[[range], Resamples],
        executor: Any = None,
        checkpoint: Checkpoint | None = None,
    ) -> Outcomes | None:
        if self.template is None:
            return None

        def task(chunk: range) -> tuple[np.ndarray, list[str | None]]:
            return self._evaluate(estimates[chunk.start : chunk.stop], cache(partial(resamples, chunk)))

        chunks = split(len(estimates), min(self.engine.chunk_size, 256))
        parts = run_chunks(
            task, chunks, "Statistics", self.progress, False, executor=executor, checkpoint=checkpoint
        )
        return [
            Unpacked(self.template.forms, row) if problem == "" else problem
            for values, problems in parts
            for row, problem in zip(values, problems, strict=True)
        ]

    def _evaluate(
        self, estimates: Estimates, resamples: Callable[[], Resamples]
    ) -> tuple[np.ndarray, list[str | None]]:
        """Each replicate's values, and its problem: "" for none, a message, or None if the refit failed."""
        assert self.statistic is not None and self.template is not None
        values = np.full((len(estimates), self.template.values.size), np.nan)
        problems: list[str | None] = [None] * len(estimates)
        for k, status in enumerate(estimates.status):
            if status not in (Status.OK, Status.LOST_LEVEL):
                continue
            model = partial(lambda k: self.model.resampled(resamples(), k), k)
            replicate = Fit(self.fit._labels, self.method, estimates[k : k + 1], model)
            try:
                values[k], problems[k] = conform(unpack(self.statistic(replicate)), self.template).values, ""
            except Exception as error:  # the user's code: one bad draw must not end the run
                problems[k] = f"{type(error).__name__}: {error}"
        return values, problems

    def labelled(self, parameters: Parameters, outcomes: Outcomes | None) -> Batch:
        sites = self.model.sites
        statistics = None if outcomes is None else [None if isinstance(x, str) else x for x in outcomes]
        return Batch(sites.values(parameters), sites.standard_errors(parameters), statistics)

    def sample(self, replicate: int) -> Any:
        return self.model.resampled(self.resamples(range(replicate, replicate + 1)), 0).data()

    def jackknife(self) -> Jackknife:
        design = self.model.design
        leave_out = LeaveOut(design, most=max(self.B, 2000 if design.nobs <= 5000 else 50))
        compiled = len(leave_out) * design.nobs > 5_000_000

        def task(chunk: range) -> Estimates:
            return self.engine.refit(leave_out(chunk), self.start, compiled).blanked()

        chunks = split(len(leave_out), self.engine.chunk_size)
        estimates = Estimates.join(run_chunks(task, chunks, "Jackknife", self.progress))
        return Jackknife(
            self.labelled(estimates.parameters, self.outcomes(estimates, leave_out)), leave_out.factor
        )
