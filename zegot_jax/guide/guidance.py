"""What the guide does to a prediction: its logits are a third branch, and its upsampler sharpens CLIP's two.

With `model.guide_size=0`, as in the runs of release 0.4.0, it has a linear layer in place of the head.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from zegot_jax.clip.model import Params
from zegot_jax.guide.head import LAYERS, DetailHead, Upsampler, upsample
from zegot_jax.layers import Keys

CLIP_WEIGHTS = (0.5, 1.0, 0.25, 0.1)  # a run starts with the first, and held-out photos may choose another
FIXED_WEIGHTS = ("rarity", "logit_adjustment", "clip_weight")  # stored with the head, but no gradient trains them
LINEAR_FINENESS = 4 / 3  # the linear layer's grid over CLIP's
_LINEAR_GAIN = 3.0  # the layer starts from nothing, so it must learn faster than the text
_ADJUSTMENT, _LINEAR_ADJUSTMENT, _LARGEST_ODDS = 0.2, 0.4, 1000


class Guidance(NamedTuple):
    logits: Float[Array, "B _trained H W"]
    upsampler: Upsampler | None = None
    clip_weight: Float[Array, "B 1 1 1"] | None = None
    # Only in a prediction:
    is_background: Bool[Array, "K 1 1"] | None = None
    is_labelled: Bool[Array, "K 1 1"] | None = None  # in training

    def sharpened(self, maps: Float[Array, "B K _h _w"]) -> Float[Array, "B K _H _W"]:
        """Maps that are as fine as the logits stay as they are."""
        is_fine = self.upsampler is None or maps.shape[-2:] == self.logits.shape[-2:]
        return maps if is_fine else upsample(self.upsampler, maps)  # type: ignore[arg-type]

    def joined_with(self, clip_branches: Sequence[Float[Array, "B K _h _w"]]) -> list[Float[Array, "B K _H _W"]]:
        """The terms of a prediction."""
        if self.clip_weight is None:
            return [*clip_branches, self.logits]
        clip_logits = jnp.asarray(sum(map(self.sharpened, clip_branches)))
        if self.is_labelled is None or self.is_background is None:
            return [self.logits + self.clip_weight * clip_logits]

        def best_of(members: Bool[Array, "K 1 1"], otherwise: Array | float) -> Float[Array, "B 1 H W"]:
            best = jnp.where(members, clip_logits, -jnp.inf).max(1, keepdims=True)
            return jnp.where(members.any(), best, otherwise)

        best_labelled = best_of(self.is_labelled, 0.0)
        best_object = best_of(self.is_labelled & ~self.is_background, best_labelled)
        # CLIP's coarse background would wipe out small things, so CLIP only chooses among the objects.
        of_labelled = self.clip_weight * jnp.where(self.is_background, best_object, clip_logits)
        # A class that had no labels rests on CLIP, so it gets CLIP's whole lead over those that had.
        of_others = self.clip_weight * best_object + clip_logits - best_labelled
        return [self.logits + jnp.where(self.is_labelled, of_labelled, of_others)]


def initial_weights(key: PRNGKeyArray, width: int, areas: Shaped[np.ndarray, " K"], linear: bool) -> Params:
    """`areas` are those that the classes have in the labels. The loss reads only the layers, so the rest stays."""
    classes = len(areas)
    if linear:
        layer = {"kernel": jnp.zeros((width, classes), jnp.float32), "bias": jnp.zeros(classes, jnp.float32)}
        return layer | {"rarity": _LINEAR_ADJUSTMENT * _log_odds(areas)}
    detail = DetailHead(classes).init(key, jnp.ones((1, 2, 2, LAYERS * width), jnp.float32), jnp.ones((1, 16, 16, 3)))
    fixed = {"logit_adjustment": _ADJUSTMENT * _log_odds(areas), "clip_weight": jnp.float32(CLIP_WEIGHTS[0])}
    return {"detail": detail["params"], **fixed}


def _log_odds(areas: Shaped[np.ndarray, " K"]) -> Float[Array, " K"]:
    """Of the largest class against each. A class with no labelled area gets nothing."""
    odds = np.divide(areas.max(), areas, out=np.ones(len(areas)), where=areas > 0)
    return jnp.asarray(np.log(np.minimum(odds, _LARGEST_ODDS)), jnp.float32)


def guidance_of(
    weights: Params, patches: Float[Array, "B h w C"], pixels: Shaped[Array, "B H W 3"], keys: Keys = None
) -> Guidance:
    if "detail" not in weights:
        logits = jnp.matmul(patches, weights["kernel"], precision="highest") + weights["bias"]
        return Guidance(jnp.moveaxis(_LINEAR_GAIN * logits, -1, 1))
    head = DetailHead(len(weights["logit_adjustment"]))
    outputs = head.apply({"params": weights["detail"]}, patches, pixels, keys)
    logits, upsampler = cast(tuple[Array, Upsampler], outputs)
    return Guidance(logits, upsampler, jnp.full((patches.shape[0], 1, 1, 1), weights["clip_weight"]))


def for_prediction(
    weights: Params,
    guidance: Guidance,
    trained_places: Int[Array | np.ndarray, " K"] | None,
    is_background: Bool[Array | np.ndarray, " K"] | None = None,
    is_labelled: Bool[Array | np.ndarray, " K"] | None = None,
) -> Guidance:
    """For a caller's class list, in which a class that training did not know has the place -1.

    Such a class gets the guide's best logit. So CLIP alone decides between it and whatever the guide sees there.
    Each branch learns to favour large classes, so their sum needs logit adjustment (Menon et al., arXiv 2007.07314).
    """
    logits = guidance.logits + weights["logit_adjustment" if "detail" in weights else "rarity"][:, None, None]
    if trained_places is None:
        return guidance._replace(logits=logits)
    with_best = jnp.concatenate([logits, logits.max(1, keepdims=True)], axis=1)
    masks = is_background, is_labelled
    background, labelled = (None if mask is None else jnp.asarray(mask)[:, None, None] for mask in masks)
    return guidance._replace(logits=with_best[:, trained_places], is_background=background, is_labelled=labelled)
