"""Cross-entropy, focal and dice losses on upsampled logits, a band of rows at a time.

At 512 px and 171 classes one image's logits take 179 MB. Here they exist only in bands, and the backward pass
computes each band again instead of keeping it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.model.resampling import bilinear_matrix

_BAND_ROWS = 16


@dataclasses.dataclass(frozen=True)
class LossWeights:
    cross_entropy: float = 1.0
    focal: float = 20.0
    dice: float = 1.0


class Totals(NamedTuple):
    """Counts over the whole batch. Dividing by them makes the losses of its parts add up to its own."""

    pixels: Float[Array, ""]
    images: Float[Array, ""]


class _Sums(NamedTuple):
    cross_entropy: Float[Array, ""]
    focal: Float[Array, ""]
    overlap: Float[Array, "B K"]
    squares: Float[Array, "B K"]


def count_labelled(labelled: Bool[Array, "*batch H W"]) -> Totals:
    return Totals(labelled.sum().astype(jnp.float32), labelled.any((-2, -1)).sum().astype(jnp.float32))


def segmentation_losses(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"], totals: Totals
) -> dict[str, Float[Array, ""]]:
    """The unweighted terms. Negative labels, and classes that are not `active`, add nothing to any of them.

    Focal is a mean over pixels and active classes. Dice is a mean over the classes in an image, then over images.
    """
    batch, classes = logits.shape[:2]
    height, width = labels.shape[1:]
    sources, mixing = _row_bands(height, logits.shape[2])
    columns = bilinear_matrix(width, logits.shape[3]).toarray().astype(np.float32)
    # Rows lead, so that upsampling a band is one plain matrix product and needs no transpose.
    wide = jnp.matmul(jnp.moveaxis(logits, 2, 0), columns.T, precision="highest")
    label_bands = labels.swapaxes(0, 1).reshape(len(sources), -1, batch, 1, width)
    sums = _all_sums(wide[sources], jnp.asarray(mixing), label_bands, active[:, None])
    areas = jax.vmap(lambda image: jnp.bincount(jnp.maximum(image.ravel() + 1, 0), length=classes + 1)[1:])(labels)
    present = areas > 0
    dice = jnp.where(present, 1 - 2 * sums.overlap / jnp.maximum(sums.squares + areas, 1), 0)
    pixels = jnp.maximum(totals.pixels, 1)
    return {
        "cross_entropy": sums.cross_entropy / pixels,
        "focal": sums.focal / (pixels * active.sum()),
        "dice": (dice.sum(1) / jnp.maximum(present.sum(1), 1)).sum() / jnp.maximum(totals.images, 1),
    }


Bands = Float[Array, "bands s B K W"]
Mixing = Float[Array, "bands rows s"]
LabelBands = Int[Array, "bands rows B 1 W"]
Active = Bool[Array, "K 1"]


class _Band(NamedTuple):
    logits: Float[Array, "rows B K W"]
    target: Bool[Array, "rows B K W"]
    counted: Bool[Array, "rows B K W"]
    miss: Float[Array, "rows B K W"]  # the sigmoid's probability of the wrong answer
    surprise: Float[Array, "rows B K W"]  # minus the log probability of the right one


def _band(sources: Array, mixing: Array, labels: Array, active: Active) -> _Band:
    logits = jnp.tensordot(mixing, sources, 1, precision="highest")
    target = labels == jnp.arange(len(active))[:, None]
    against = jnp.where(target, -logits, logits)
    tail = jnp.exp(-jnp.abs(against))
    miss = jnp.where(against > 0, 1, tail) / (1 + tail)
    return _Band(logits, target, (labels >= 0) & active, miss, jnp.maximum(against, 0) + jnp.log(1 + tail))


def _forward(sources: Bands, mixing: Mixing, labels: LabelBands, active: Active) -> tuple[_Sums, tuple[Array, ...]]:
    def of_band(inputs: tuple[Array, Array, Array]) -> tuple[_Sums, Array]:
        band, labelled = _band(*inputs, active), inputs[2] >= 0
        masked = jnp.where(active, band.logits, -1e30)
        top = masked.max(2, keepdims=True)
        normaliser = top + jnp.log(jnp.exp(masked - top).sum(2, keepdims=True))
        # A labelled pixel has one target, so its terms are cheaper to take from that one logit.
        chosen = jnp.take_along_axis(band.logits, jnp.maximum(inputs[2], 0), axis=2, mode="promise_in_bounds")
        images = jnp.arange(chosen.shape[1])[:, None, None]
        hits = jnp.where(labelled, jax.nn.sigmoid(chosen), 0)
        overlap = jnp.zeros(band.logits.shape[1:3], hits.dtype).at[images, jnp.maximum(inputs[2], 0)].add(hits)
        probability = jnp.where(band.target, 1 - band.miss, band.miss)
        sums = _Sums(
            jnp.where(labelled, normaliser - chosen, 0).sum(),
            jnp.where(band.counted, band.miss**2 * band.surprise, 0).sum(),
            overlap,
            jnp.where(band.counted, probability**2, 0).sum(3).sum(0),
        )
        return sums, normaliser

    sums, normalisers = jax.lax.map(of_band, (sources, mixing, labels))
    return jax.tree.map(lambda part: part.sum(0), sums), (sources, mixing, labels, normalisers, active)


def _backward(saved: tuple[Array, ...], cotangent: _Sums) -> tuple[Bands, None, None, None]:
    """By hand, because it is then a single pass over each band; autodiff makes a dozen."""
    *bands, active = saved

    def of_band(inputs: list[Array]) -> Array:
        sources, mixing, labels, normaliser = inputs
        logits, target, counted, miss, surprise = _band(sources, mixing, labels, active)
        probability = jnp.where(target, 1 - miss, miss)
        focal = jnp.where(target, -1, 1) * miss**2 * (2 * (1 - miss) * surprise + miss)
        dice = jnp.where(target, cotangent.overlap[..., None], 0) + 2 * probability * cotangent.squares[..., None]
        entropy = jnp.exp(logits - normaliser) - target
        total = cotangent.cross_entropy * entropy + cotangent.focal * focal + miss * (1 - miss) * dice
        return jnp.tensordot(mixing.T, jnp.where(counted, total, 0), 1, precision="highest")

    return jax.lax.map(of_band, bands), None, None, None


@jax.custom_vjp
def _all_sums(sources: Bands, mixing: Mixing, labels: LabelBands, active: Active) -> _Sums:
    return _forward(sources, mixing, labels, active)[0]


_all_sums.defvjp(_forward, _backward)


def _row_bands(target: int, source: int) -> tuple[Int[np.ndarray, "bands s"], Float[np.ndarray, "bands rows s"]]:
    """For each band of output rows: the few source rows that it draws on, and their weights."""
    rows = max(size for size in range(1, _BAND_ROWS + 1) if target % size == 0)
    bands = bilinear_matrix(target, source).toarray().astype(np.float32).reshape(-1, rows, source)
    used = bands.any(1)
    span = used.sum(1).max()
    sources = np.minimum(used.argmax(1), source - span)[:, None] + np.arange(span)
    return sources, np.take_along_axis(bands, sources[:, None], axis=2)
