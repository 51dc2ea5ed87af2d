"""Keep compilations few: fixed tile widths, and one compilation however many threads ask."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def power_of_two(budget: float, cost: float, most: int) -> int:
    """The largest power of two, from 1 to `most`, whose multiple of `cost` stays within `budget`."""
    return int(np.clip(2 ** np.floor(np.log2(budget / max(cost, 1))), 1, most))


def compile_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, where threads that meet new shapes together do not each compile them."""
    jitted, lock, seen = jax.jit(function), threading.Lock(), set()

    def call(*arguments: Any) -> Any:
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
        if shapes in seen:
            return jitted(*arguments)
        with lock:
            result = jitted(*arguments)
            seen.add(shapes)
        return result

    return call
