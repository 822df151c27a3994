"""`L_seg`: cross-entropy, focal and dice terms, in ZegOT's form or OTSeg's.

Each form says what one pixel adds to its terms, has those summed over each image and class, and then combines the sums.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from zegot_jax.training.pixel_sums import PixelTerms, Terms, pixel_sums

Scalar = Float[Array, ""]
_OTSEG_GAMMA = 2


@dataclasses.dataclass(frozen=True)
class LossSettings:
    cross_entropy: float = 1.0
    focal: float = 20.0
    dice: float = 1.0
    text_drift: float = 0.0
    stride: int = 1
    form: str = "zegot"

    def sampled(self, labels: Shaped[Array, "B H W"]) -> Shaped[Array, "B h w"]:
        """The logits are far coarser than the labels, so a sample of those says nearly as much."""
        return labels[:, self.stride // 2 :: self.stride, self.stride // 2 :: self.stride]

    def weight_of(self, name: str) -> float:
        """A term or a regulariser has the weight of the setting with its name, or else 1."""
        return getattr(self, name, 1.0)

    def weigh(self, terms: Terms) -> Scalar:
        return sum(self.weight_of(name) * term for name, term in terms.items())  # type: ignore[return-value]


class Totals(NamedTuple):
    """Counts over the whole batch. Dividing by them makes the losses of its parts add up to its own."""

    labelled_pixels: Scalar
    labelled_images: Scalar
    images: Scalar


class Loss(NamedTuple):
    """Of a part of a batch. The batch's own terms are the sum of its parts' over the sum of their `image_weights`."""

    terms: Terms
    image_weights: Float[Array, " B"]


def count_labelled(labelled: Bool[Array, "B H W"]) -> Totals:
    counts = labelled.sum(), labelled.any((-2, -1)).sum(), labelled.shape[0]
    return Totals(*(jnp.asarray(count, jnp.float32) for count in counts))


@jax.custom_jvp
def _sigmoid_and_softplus(x: Scalar) -> tuple[Scalar, Scalar]:
    """From one exponential, which makes the loss 1.5 times as fast on a CPU as `jax.nn`'s two functions do."""
    tail = jnp.exp(-jnp.abs(x))
    return jnp.where(x > 0, 1, tail) / (1 + tail), jnp.maximum(x, 0) + jnp.log(1 + tail)


@_sigmoid_and_softplus.defjvp
def _their_slopes(inputs: tuple[Scalar], changes: tuple[Scalar]) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
    sigmoid, softplus = _sigmoid_and_softplus(*inputs)
    return (sigmoid, softplus), (changes[0] * (sigmoid * (1 - sigmoid)), changes[0] * sigmoid)


def _focal_and_probability(logit: Scalar, is_own_class: Bool[Array, ""], gamma: float | int) -> tuple[Scalar, Scalar]:
    """The focal loss of Lin et al. (2017), in which `p_t` is the probability of the right answer, and the sigmoid."""
    one_minus_p_t, ce_loss = _sigmoid_and_softplus(jnp.where(is_own_class, -logit, logit))
    return one_minus_p_t**gamma * ce_loss, jnp.where(is_own_class, 1 - one_minus_p_t, one_minus_p_t)


def _on_own_class(logit: Scalar, log_softmax: Scalar) -> Terms:
    return {"cross_entropy": -log_softmax, "overlap": jax.nn.sigmoid(logit), "area": jnp.ones_like(logit)}


def zegot_loss(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"], totals: Totals
) -> Loss:
    """Negative labels, and classes that are not `active`, add nothing to any term.

    Focal is a mean over pixels and active classes. Dice is a mean over the classes in an image, then over images.
    """

    def on_each_class(logit: Scalar, is_own_class: Bool[Array, ""]) -> Terms:
        focal, probability = _focal_and_probability(logit, is_own_class, gamma=2)
        return {"focal": focal, "mass": probability**2}

    sums = pixel_sums(PixelTerms(_on_own_class, on_each_class), logits, labels, active)
    present, pixels = sums["area"] > 0, jnp.maximum(totals.labelled_pixels, 1)
    dice = jnp.where(present, 1 - 2 * sums["overlap"] / jnp.maximum(sums["mass"] + sums["area"], 1), 0)
    terms = {
        "cross_entropy": sums["cross_entropy"].sum() / pixels,
        "focal": sums["focal"].sum() / (pixels * active.sum()),
        "dice": (dice.sum(1) / jnp.maximum(present.sum(1), 1)).sum() / jnp.maximum(totals.labelled_images, 1),
    }
    return Loss(terms, jnp.full(labels.shape[0], 1 / totals.images))


def otseg_loss(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"], totals: Totals
) -> Loss:
    """A mean over the (image, class) pairs that are present. Pseudo-labels decide those, so `totals` lacks them."""

    def on_each_class(logit: Scalar, is_own_class: Bool[Array, ""]) -> Terms:
        focal, probability = _focal_and_probability(logit, is_own_class, _OTSEG_GAMMA)
        return {"focal": jnp.where(is_own_class, 0.25, 0.75) * focal, "mass": probability}

    sums = pixel_sums(PixelTerms(_on_own_class, on_each_class, void_is_negative=True), logits, labels, active)
    present, pixels = sums["area"] > 0, labels.shape[1] * labels.shape[2]
    dice = jnp.where(present, 1 - (2 * sums["overlap"] + 1) / (sums["mass"] + sums["area"] + 1), 0)
    terms = {
        "cross_entropy": sums["cross_entropy"].sum() / pixels,
        "focal": sums["focal"].sum() / pixels,
        "dice": dice.sum(),
    }
    return Loss(terms, present.sum(1).astype(jnp.float32))


FORMS = {"zegot": zegot_loss, "otseg": otseg_loss}
