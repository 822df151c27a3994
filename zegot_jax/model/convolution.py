"""A same-size convolution that is also fast on a CPU."""

import flax.linen as nn
import jax
from jaxtyping import Array, Float


class Convolution(nn.Module):
    features: int
    size: int
    rate: int

    @nn.compact
    def __call__(self, maps: Float[Array, "batch h w C"]) -> Float[Array, "batch h w features"]:
        shape = (self.size, self.size, maps.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        if self.size == 1:
            return maps @ kernel[0, 0]
        return jax.lax.conv_general_dilated(
            maps, kernel, (1, 1), "SAME", rhs_dilation=(self.rate,) * 2, dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
