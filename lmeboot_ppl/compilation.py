"""Keep compilations few: fixed tile widths, and one compilation however many threads ask."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# NumPyro keeps one stack of handlers for all threads, so only one at a time may run a program.
TRACING = threading.RLock()


def power_of_two(budget: float, cost: float, most: int) -> int:
    """The largest power of two, from 1 to `most`, whose multiple of `cost` stays within `budget`."""
    return int(np.clip(2 ** np.floor(np.log2(budget / max(cost, 1))), 1, most))


@cache
def _compiler_options() -> dict[str, Any] | None:
    """Lighter optimisation compiles a third sooner and runs as fast. Options vary between XLA's versions."""
    options = {"xla_backend_optimization_level": 1}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def compile_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for threads: those that meet new shapes together do not each compile them."""
    lock, seen = threading.Lock(), set()

    def traced(*arguments: Any) -> Any:
        with TRACING:
            return function(*arguments)

    @cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(traced, compiler_options=_compiler_options())

    def call(*arguments: Any) -> Any:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        if shapes in seen:
            return jitted()(*arguments)
        with lock:
            result = jitted()(*arguments)
            seen.add(shapes)
        return result

    return call
