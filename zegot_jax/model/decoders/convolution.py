"""A same-size convolution that is also fast on a CPU."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Maps = Float[Array, "batch h w C"]
Kernel = Float[Array, "size size C features"]


class Convolution(nn.Module):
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
