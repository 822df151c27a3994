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
    wide = jnp.einsum("bkhw,xw->hbkx", logits, columns, precision="highest")
    label_bands = labels.reshape(batch, len(sources), -1, width).swapaxes(0, 1)

    @jax.checkpoint
    def band_sums(band: tuple[Array, Array, Array]) -> _Sums:
        rows, weights, band_labels = band
        upsampled = jnp.einsum("rs,sbkx->bkrx", weights, rows, precision="highest")
        return _sums(upsampled.reshape(batch, classes, -1), band_labels.reshape(batch, -1), active)

    sums = jax.tree.map(lambda part: part.sum(0), jax.lax.map(band_sums, (wide[sources], mixing, label_bands)))
    areas = jax.vmap(lambda image: jnp.bincount(jnp.maximum(image.ravel() + 1, 0), length=classes + 1)[1:])(labels)
    present = areas > 0
    dice = jnp.where(present, 1 - 2 * sums.overlap / jnp.maximum(sums.squares + areas, 1), 0)
    pixels = jnp.maximum(totals.pixels, 1)
    return {
        "cross_entropy": sums.cross_entropy / pixels,
        "focal": sums.focal / (pixels * active.sum()),
        "dice": (dice.sum(1) / jnp.maximum(present.sum(1), 1)).sum() / jnp.maximum(totals.images, 1),
    }


def _sums(logits: Float[Array, "B K P"], labels: Int[Array, "B P"], active: Bool[Array, " K"]) -> _Sums:
    target = labels[:, None] == jnp.arange(len(active))[:, None]
    counted = (labels >= 0)[:, None] & active[:, None]
    normaliser = jax.nn.logsumexp(jnp.where(active[:, None], logits, -1e30), axis=1)
    cross_entropy = jnp.where(labels >= 0, normaliser - jnp.where(target, logits, 0).sum(1), 0)
    against = jnp.where(target, -logits, logits)
    miss = jax.nn.sigmoid(against)
    probability = jnp.where(target, 1 - miss, miss)
    return _Sums(
        cross_entropy.sum(),
        jnp.where(counted, miss**2 * jax.nn.softplus(against), 0).sum(),
        jnp.where(target, probability, 0).sum(2),
        jnp.where(counted, probability**2, 0).sum(2),
    )


def _row_bands(target: int, source: int) -> tuple[Int[np.ndarray, "bands s"], Float[np.ndarray, "bands rows s"]]:
    """For each band of output rows: the few source rows that it draws on, and their weights."""
    rows = max(size for size in range(1, _BAND_ROWS + 1) if target % size == 0)
    bands = bilinear_matrix(target, source).toarray().astype(np.float32).reshape(-1, rows, source)
    used = bands.any(1)
    span = used.sum(1).max()
    sources = np.minimum(used.argmax(1), source - span)[:, None] + np.arange(span)
    return sources, np.take_along_axis(bands, sources[:, None], axis=2)
