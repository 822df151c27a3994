"""What a model may add to the image tower without changing CLIP's weights."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float


class Adaptation(NamedTuple):
    tokens: Float[Array, "B L P width"]  # for each block's input, between the class token and the patches
    gates: Float[Array, "B L 2"]  # factors on each block's attention and MLP branches
    norm_scale: Float[Array, " width"]  # of a LayerNorm after the last block
    norm_bias: Float[Array, " width"]

    def norm(self, tokens: Float[Array, "*tokens width"]) -> Float[Array, "*tokens width"]:
        return jax.nn.standardize(tokens, epsilon=1e-5) * self.norm_scale + self.norm_bias
