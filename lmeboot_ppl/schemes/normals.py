"""Gaussian noise at half the cost, which is most of what a small parametric replicate costs."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger


class QuickNormals(Messenger):
    """Draws Normal sites from single-precision standard noise, as NumPyro does by default.

    Locations and scales stay in double precision.
    """

    def process_message(self, msg: Any) -> None:
        if msg["type"] != "sample":
            return
        base = whole = msg["fn"]
        while isinstance(base, dist.Independent | dist.ExpandedDistribution):
            base = base.base_dist
        if type(base) is dist.Normal:
            msg["fn"] = _Normal(jnp.broadcast_to(base.loc, whole.shape()), base.scale).to_event(
                whole.event_dim
            )


class _Normal(dist.Normal):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        shape = sample_shape + self.batch_shape
        size = math.prod(shape)
        # JAX's own single-precision draw discards half of the bits that it makes.
        bits = jax.random.bits(key, ((size + 1) // 2,), jnp.uint64)
        words = jnp.concatenate([bits.astype(jnp.uint32), (bits >> 32).astype(jnp.uint32)])[:size]
        uniform = ((words >> 8).astype(jnp.float32) - np.float32(2**23 - 0.5)) * np.float32(2**-23)
        return self.loc + self.scale * np.sqrt(2) * jax.lax.erf_inv(uniform).astype(float).reshape(shape)
