"""What the model and the guide's head are both built from: resizing, dropout and convolution."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, Key

Keys = Key[Array, " B"] | None  # one for each image; None outside training
Maps = Float[Array, "batch h w C"]
Kernel = Float[Array, "size size C features"]


def resized(maps: Float[Array, "..."], size: tuple[int, ...], channels_last: bool = False) -> Float[Array, "..."]:
    """From `[..., h, w]` to `[..., *size]`, or likewise before a last axis of channels.

    It is bilinear, with half-pixel centres and no antialiasing, as in PyTorch.
    """
    shape = (*maps.shape[:-3], *size, maps.shape[-1]) if channels_last else (*maps.shape[:-2], *size)
    return jax.image.resize(maps, shape, "bilinear", antialias=False)


def bilinear_matrix(target: int, source: int) -> scipy.sparse.csr_array:
    """The `[target, source]` matrix that resizes one axis."""
    centres = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    before = centres.astype(int)
    weight = centres - before
    rows, columns = np.tile(np.arange(target), 2), np.concatenate([before, np.minimum(before + 1, source - 1)])
    return scipy.sparse.csr_array((np.concatenate([1 - weight, weight]), (rows, columns)), shape=(target, source))


def for_images(key: Key[Array, ""] | None, places: Int[Array, " B"]) -> Keys:
    """A key for each image, by its place in the whole batch."""
    return None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, places)


def for_use(keys: Keys, use: int) -> Keys:
    """Independent keys for each numbered use."""
    return None if keys is None else jax.vmap(jax.random.fold_in, (0, None))(keys, use)


def dropout(values: Float[Array, "*shape"], rate: Float[Array, "..."] | float, keys: Keys) -> Float[Array, "*shape"]:
    """Its draws belong to an image, and so do not depend on the batch that it is in."""
    if keys is None or (isinstance(rate, float) and not rate):
        return values
    kept = jax.vmap(lambda key: jax.random.bernoulli(key, 1 - rate, values.shape[1:]))(keys)
    return jnp.where(kept, values / (1 - rate), 0)


class Convolution(nn.Module):
    """Of the same size as its input, and also fast on a CPU."""

    features: int
    size: int
    rate: int

    @nn.compact
    def __call__(self, maps: Maps) -> Float[Array, "batch h w features"]:
        shape = (self.size, self.size, maps.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.variance_scaling(1.0, "fan_in", "normal"), shape)
        if self.size == 1:
            return maps @ kernel[0, 0]
        return jax.lax.platform_dependent(maps, kernel, cpu=self._as_product, default=self._native)

    @nn.nowrap
    def _native(self, maps: Maps, kernel: Kernel) -> Float[Array, "batch h w features"]:
        return jax.lax.conv_general_dilated(
            maps, kernel, (1, 1), "SAME", rhs_dilation=(self.rate,) * 2, dimension_numbers=("NHWC", "HWIO", "NHWC")
        )

    @nn.nowrap
    def _as_product(self, maps: Maps, kernel: Kernel) -> Float[Array, "batch h w features"]:
        """Within a training step, XLA's CPU kernels for a convolution are many times slower than its products."""
        _, height, width, _ = maps.shape
        centre, rate = self.size // 2, self.rate
        if rate >= max(height, width):  # every other tap lies in the padding
            return maps @ kernel[centre, centre]
        padded = jnp.pad(maps, ((0, 0), (centre * rate,) * 2, (centre * rate,) * 2, (0, 0)))
        starts = range(0, self.size * rate, rate)
        # Columns of taps join before the product and rows after it, which moves less memory than gathering all nine.
        columns = jnp.concatenate([padded[:, :, x : x + width] for x in starts], axis=-1)
        channels = columns.shape[-1]
        rows = columns.reshape(-1, channels) @ jnp.moveaxis(kernel, 0, 2).reshape(channels, -1)
        rows = rows.reshape(*columns.shape[:3], self.size, self.features)
        return functools.reduce(jnp.add, (rows[:, y : y + height, :, index] for index, y in enumerate(starts)))
