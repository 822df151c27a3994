"""`L_seg`: cross-entropy, focal and dice terms, in ZegOT's form or OTSeg's."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.training.pixel_sums import Rules, pixel_sums

Terms = dict[str, Float[Array, ""]]
_OTSEG_RULES = Rules(target_weight=0.25, other_weight=0.75, squared_mass=False, void_is_negative=True)


@dataclasses.dataclass(frozen=True)
class LossSettings:
    cross_entropy: float = 1.0
    focal: float = 20.0
    dice: float = 1.0
    form: str = "zegot"

    def weigh(self, terms: Terms) -> Float[Array, ""]:
        return self.cross_entropy * terms["cross_entropy"] + self.focal * terms["focal"] + self.dice * terms["dice"]


class Totals(NamedTuple):
    """Counts over the whole batch. Dividing by them makes the losses of its parts add up to its own."""

    pixels: Float[Array, ""]
    images: Float[Array, ""]


def count_labelled(labelled: Bool[Array, "*batch H W"]) -> Totals:
    return Totals(labelled.sum().astype(jnp.float32), labelled.any((-2, -1)).sum().astype(jnp.float32))


def segmentation_losses(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"], totals: Totals
) -> Terms:
    """ZegOT's unweighted terms. Negative labels, and classes that are not `active`, add nothing to any of them.

    Focal is a mean over pixels and active classes. Dice is a mean over the classes in an image, then over images.
    """
    sums = pixel_sums(logits, labels, active, Rules())
    present = sums.area > 0
    dice = jnp.where(present, 1 - 2 * sums.overlap / jnp.maximum(sums.mass + sums.area, 1), 0)
    pixels = jnp.maximum(totals.pixels, 1)
    return {
        "cross_entropy": sums.cross_entropy / pixels,
        "focal": sums.focal / (pixels * active.sum()),
        "dice": (dice.sum(1) / jnp.maximum(present.sum(1), 1)).sum() / jnp.maximum(totals.images, 1),
    }


def otseg_losses(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"]
) -> tuple[Terms, Float[Array, ""]]:
    """OTSeg's unweighted terms, as sums over the maps, and the number of (image, class) pairs that are present.

    The loss is the terms over that number. It depends on the pseudo-labels, so the whole batch's is known only later.
    """
    sums = pixel_sums(logits, labels, active, _OTSEG_RULES)
    present, pixels = sums.area > 0, labels[0].size
    dice = jnp.where(present, 1 - (2 * sums.overlap + 1) / (sums.mass + sums.area + 1), 0)
    terms = {"cross_entropy": sums.cross_entropy / pixels, "focal": sums.focal / pixels, "dice": dice.sum()}
    return terms, present.sum().astype(jnp.float32)
