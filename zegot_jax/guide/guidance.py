"""All that the guide does to a prediction: it spreads it among like patches, and adds what a layer of its own says."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.layers import l2_normalize

_TEMPERATURE = 0.1  # of the cosines between patches
_ROUNDS = 3
_LEAST_PROBABILITY = 1e-9


class Guidance(NamedTuple):
    patches: Float[Array, "B h w C"]
    logits: Float[Array, "B trained _h _w"] | None  # from its layer, which is tied to the training classes

    def for_channels(self, trained_places: Int[Array | np.ndarray, " K"] | None) -> "Guidance":
        """For a caller's class list: the layer's logits in its order, or none if the layer cannot serve it."""
        if self.logits is None or trained_places is None:
            return Guidance(self.patches, None)
        return Guidance(self.patches, self.logits[:, trained_places])


def initial_layer(width: int, classes: int) -> Params:
    return {"kernel": jnp.zeros((width, classes), jnp.float32), "bias": jnp.zeros(classes, jnp.float32)}


def guidance(layer: Params | None, patches: Float[Array, "B h w C"]) -> Guidance:
    if layer is None:
        return Guidance(patches, None)
    logits = jnp.matmul(patches, layer["kernel"], precision="highest") + layer["bias"]
    return Guidance(patches, jnp.moveaxis(logits, -1, 1))


def guided(branches: Sequence[Float[Array, "B K _h _w"]], guide: Guidance) -> list[Float[Array, "B K _h _w"]]:
    """From terms whose sum is a prediction's logits to the like for the guided prediction."""
    batch, height, width, _ = guide.patches.shape
    on_grid = sum(jax.image.resize(branch, (*branch.shape[:2], height, width), "bilinear") for branch in branches)
    probabilities = jax.nn.softmax(jnp.reshape(on_grid, (batch, -1, height * width)), axis=1)
    directions = l2_normalize(guide.patches.reshape(batch, height * width, -1))
    likeness = jax.nn.softmax(jnp.matmul(directions, directions.mT, precision="highest") / _TEMPERATURE)
    for _ in range(_ROUNDS):
        probabilities = jnp.matmul(probabilities, likeness.mT, precision="highest")
    spread = jnp.log(probabilities + _LEAST_PROBABILITY).reshape(batch, -1, height, width)
    return [spread] if guide.logits is None else [spread, guide.logits]
