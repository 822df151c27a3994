"""The guide's linear layer, whose logits are a third branch of the prediction."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from zegot_jax.clip.model import Params

_GAIN = 3.0  # the layer starts from nothing, so it must learn faster than the text
_PRIOR_SHARE, _LARGEST_ODDS = 0.4, 1000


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


def layer_logits(layer: Params, patches: Float[Array, "B h w C"]) -> Float[Array, "B trained h w"]:
    return jnp.moveaxis(_GAIN * (jnp.matmul(patches, layer["kernel"], precision="highest") + layer["bias"]), -1, 1)


def for_prediction(
    layer: Params, logits: Float[Array, "B trained h w"], trained_places: Int[Array | np.ndarray, " K"] | None
) -> Float[Array, "B K h w"]:
    """The layer's logits for a caller's class list, in which a class that training did not know has the place -1.

    Such a class gets the layer's best logit. So CLIP alone decides between it and whatever the layer sees there.
    """
    logits += layer["rarity"][:, None, None]
    with_best = jnp.concatenate([logits, logits.max(1, keepdims=True)], axis=1)
    return logits if trained_places is None else with_best[:, trained_places]
