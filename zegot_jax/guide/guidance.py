"""All that the guide does to a prediction. A trained run adds a layer's logits, and an untrained CLIP's are spread."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.layers import l2_normalize

_GAIN = 3.0  # the layer starts from nothing, so it must learn faster than the text
_PRIOR_SHARE, _LARGEST_ODDS = 0.4, 1000
_TEMPERATURE = 0.1  # of the cosines between patches
_ROUNDS = 3
_LEAST_PROBABILITY = 1e-9


class Guidance(NamedTuple):
    patches: Float[Array, "B h w C"]
    logits: Float[Array, "B trained _h _w"] | None  # from its layer, which is tied to the training classes


def initial_layer(width: int, areas: Shaped[np.ndarray, " K"]) -> Params:
    """`areas` are those that the classes have in the labels. The loss does not read `rarity`, so it stays as it is."""
    kernel = jnp.zeros((width, len(areas)), jnp.float32)
    return {"kernel": kernel, "bias": jnp.zeros(len(areas), jnp.float32), "rarity": jnp.asarray(_rarity(areas))}


def _rarity(areas: Shaped[np.ndarray, " K"]) -> Float[np.ndarray, " K"]:
    """The layer and CLIP's branches each learn to favour large classes, so their sum would do so twice.

    A class with no labelled area gets nothing.
    """
    odds = np.divide(areas.max(), areas, out=np.ones(len(areas)), where=areas > 0)
    return (_PRIOR_SHARE * np.log(np.minimum(odds, _LARGEST_ODDS))).astype(np.float32)


def _logits(layer: Params, patches: Float[Array, "B h w C"]) -> Float[Array, "B trained h w"]:
    return jnp.moveaxis(_GAIN * (jnp.matmul(patches, layer["kernel"], precision="highest") + layer["bias"]), -1, 1)


def guidance(layer: Params | None, patches: Float[Array, "B h w C"]) -> Guidance:
    return Guidance(patches, None if layer is None else _logits(layer, patches))


def for_prediction(
    layer: Params, patches: Float[Array, "B h w C"], trained_places: Int[Array | np.ndarray, " K"] | None
) -> Guidance:
    """The layer's logits for a caller's class list, in which a class that training did not know has the place -1.

    Such a class gets the layer's best logit. So CLIP alone decides between it and whatever the layer sees there.
    """
    logits = _logits(layer, patches) + layer["rarity"][:, None, None]
    with_best = jnp.concatenate([logits, logits.max(1, keepdims=True)], axis=1)
    return Guidance(patches, logits if trained_places is None else with_best[:, trained_places])


def guided(branches: Sequence[Float[Array, "B K _h _w"]], guide: Guidance) -> list[Float[Array, "B K _h _w"]]:
    """From terms whose sum is a prediction's logits to the like for the guided prediction."""
    return [_spread(branches, guide.patches)] if guide.logits is None else [*branches, guide.logits]


def _spread(branches: Sequence[Float[Array, "B K _h _w"]], patches: Float[Array, "B h w C"]) -> Float[Array, "B K h w"]:
    """Like patches share their probabilities. That only blurs those of a trained run."""
    batch, height, width, _ = patches.shape
    on_grid = sum(jax.image.resize(branch, (*branch.shape[:2], height, width), "bilinear") for branch in branches)
    probabilities = jax.nn.softmax(jnp.reshape(on_grid, (batch, -1, height * width)), axis=1)
    directions = l2_normalize(patches.reshape(batch, height * width, -1))
    likeness = jax.nn.softmax(jnp.matmul(directions, directions.mT, precision="highest") / _TEMPERATURE)
    for _ in range(_ROUNDS):
        probabilities = jnp.matmul(probabilities, likeness.mT, precision="highest")
    return jnp.log(probabilities + _LEAST_PROBABILITY).reshape(batch, -1, height, width)
