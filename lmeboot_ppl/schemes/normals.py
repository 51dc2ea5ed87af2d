"""Cheap Gaussian noise, which is most of what a small parametric replicate costs."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger


def standard_normals(key: jax.Array, count: int) -> jax.Array:
    """To single precision, as NumPyro draws them by default.

    JAX's own draw discards half the bits it makes.
    """
    bits = jax.random.bits(key, ((count + 1) // 2,), jnp.uint64)

    def half(shift: jax.Array) -> jax.Array:
        word = (bits >> shift).astype(jnp.uint32) >> 8
        return jax.lax.erf_inv((word.astype(jnp.float32) - np.float32(2**23 - 0.5)) * np.float32(2**-23))

    # A loop keeps XLA from fusing the inverse with later gathers, which would stop it being vectorised.
    return np.sqrt(2) * jax.lax.map(half, np.array([0, 32], dtype=np.uint64)).ravel()[:count].astype(float)


class WithNoise(Messenger):
    """Gives each Normal site its own stretch of ready standard noise.

    A key for each site would do the same, but every split and draw adds a third of a second of compilation.
    """

    def __init__(self, fn: Any, noise: jax.Array) -> None:
        super().__init__(fn)
        self._noise, self._used = noise, 0

    def __enter__(self) -> Any:
        self._used = 0
        return super().__enter__()

    def process_message(self, msg: Any) -> None:
        if msg["type"] != "sample" or msg["value"] is not None:
            return
        base, shape = msg["fn"], msg["fn"].shape()
        while isinstance(base, dist.Independent | dist.ExpandedDistribution):
            base = base.base_dist
        if type(base) is dist.Normal:
            first, self._used = self._used, self._used + math.prod(shape)
            msg["value"] = base.loc + base.scale * self._noise[first : self._used].reshape(shape)
