"""Bilinear resampling, with half-pixel centres and no antialiasing, as PyTorch does it."""

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float


def resized(maps: Float[Array, "..."], size: tuple[int, ...], channels_last: bool = False) -> Float[Array, "..."]:
    """From `[..., h, w]` to `[..., *size]`, or likewise before a last axis of channels."""
    shape = (*maps.shape[:-3], *size, maps.shape[-1]) if channels_last else (*maps.shape[:-2], *size)
    return jax.image.resize(maps, shape, "bilinear", antialias=False)


def bilinear_matrix(target: int, source: int) -> scipy.sparse.csr_array:
    """The `[target, source]` matrix that resizes one axis."""
    centres = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    before = centres.astype(int)
    weight = centres - before
    rows, columns = np.tile(np.arange(target), 2), np.concatenate([before, np.minimum(before + 1, source - 1)])
    return scipy.sparse.csr_array((np.concatenate([1 - weight, weight]), (rows, columns)), shape=(target, source))
