"""The sums over pixels that the losses are made of, on upsampled logits, with their gradient.

At 512 px and 171 classes one image's logits take 179 MB, so the backward pass computes them again instead of keeping
them. A CPU takes them a band of rows at a time, which stays in its cache. An accelerator takes them whole, since
each band would cost it dozens of kernel launches.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.model.resampling import bilinear_matrix

_BAND_ROWS = 16
# Rows lead, so that upsampling them is one plain matrix product and needs no transpose.
Wide = Float[Array, "h B K W"]
Labels = Int[Array, "H B 1 W"]
Normalisers = Float[Array, "H B 1 W"]
Active = Bool[Array, "K 1"]
PerClass = Float[Array, "B K"]


class Rules(NamedTuple):
    """Where ZegOT's and OTSeg's sigmoid terms differ."""

    target_weight: float = 1.0  # of the focal term on a pixel's own class
    other_weight: float = 1.0
    squared_mass: bool = True  # dice's denominator sums p², or p
    void_is_negative: bool = False


class Sums(NamedTuple):
    cross_entropy: Float[Array, ""]
    focal: Float[Array, ""]
    overlap: PerClass  # of the sigmoids with the labels
    mass: PerClass  # of the sigmoids
    area: PerClass  # of the labels


def pixel_sums(
    logits: Float[Array, "B K h w"], labels: Int[Array, "B H W"], active: Bool[Array, " K"], rules: Rules
) -> Sums:
    columns = _bilinear(labels.shape[2], logits.shape[3])
    wide = jnp.matmul(jnp.moveaxis(logits, 2, 0), columns.T, precision="highest")
    return _sums(rules, wide, labels.swapaxes(0, 1)[:, :, None], active[:, None])


class _Pixels(NamedTuple):
    logits: Float[Array, "H B K W"]
    target: Bool[Array, "H B K W"]
    counted: Bool[Array, "H B K W"]
    miss: Float[Array, "H B K W"]  # the sigmoid's probability of the wrong answer
    surprise: Float[Array, "H B K W"]  # minus the log probability of the right one


def _pixels(rules: Rules, active: Active, wide: Wide, mixing: Float[Array, "H h"], labels: Labels) -> _Pixels:
    logits = jnp.tensordot(mixing, wide, 1, precision="highest")
    target = labels == jnp.arange(len(active))[:, None]
    counted = jnp.broadcast_to(active, target.shape) if rules.void_is_negative else (labels >= 0) & active
    against = jnp.where(target, -logits, logits)
    tail = jnp.exp(-jnp.abs(against))
    miss = jnp.where(against > 0, 1, tail) / (1 + tail)
    return _Pixels(logits, target, counted, miss, jnp.maximum(against, 0) + jnp.log(1 + tail))


def _sum_rows(
    rules: Rules, active: Active, wide: Wide, mixing: Float[Array, "H h"], labels: Labels, *, by_index: bool
) -> tuple[Sums, Normalisers]:
    logits, target, counted, miss, surprise = _pixels(rules, active, wide, mixing, labels)
    labelled = labels >= 0
    masked = jnp.where(active, logits, -1e30)
    top = masked.max(2, keepdims=True)
    normalisers = top + jnp.log(jnp.exp(masked - top).sum(2, keepdims=True))

    def per_class(values: Array | float, where: Array) -> PerClass:
        return jnp.where(where, values, 0).sum(3).sum(0)

    if by_index:  # a pixel has one target, so a CPU is quicker to fetch that logit than to mask all K
        own = jnp.take_along_axis(logits, jnp.maximum(labels, 0), axis=2, mode="promise_in_bounds")
        cells = jnp.zeros(logits.shape[1:3], logits.dtype).at[
            jnp.arange(own.shape[1])[:, None, None], jnp.maximum(labels, 0)
        ]
        overlap = cells.add(jnp.where(labelled, jax.nn.sigmoid(own), 0))
        area = cells.add(labelled.astype(logits.dtype))
    else:
        own = jnp.where(target, logits, 0).sum(2, keepdims=True)
        overlap, area = per_class(1 - miss, target), per_class(jnp.ones_like(miss), target)
    probability = jnp.where(target, 1 - miss, miss)
    focal = jnp.where(target, rules.target_weight, rules.other_weight) * miss**2 * surprise
    sums = Sums(
        cross_entropy=jnp.where(labelled, normalisers - own, 0).sum(),
        focal=jnp.where(counted, focal, 0).sum(),
        overlap=overlap,
        mass=per_class(probability**2 if rules.squared_mass else probability, counted),
        area=area,
    )
    return sums, normalisers


def _differentiate_rows(
    rules: Rules,
    active: Active,
    cotangent: Sums,
    wide: Wide,
    mixing: Float[Array, "H h"],
    labels: Labels,
    normalisers: Normalisers,
) -> Wide:
    """By hand, because it is then a single pass over the pixels; autodiff makes a dozen."""
    logits, target, counted, miss, surprise = _pixels(rules, active, wide, mixing, labels)
    entropy = jnp.exp(logits - normalisers) - target
    if rules.void_is_negative:
        entropy = jnp.where(labels >= 0, entropy, 0)
    focal = jnp.where(target, -rules.target_weight, rules.other_weight) * miss**2 * (2 * (1 - miss) * surprise + miss)
    mass_slope = 2 * jnp.where(target, 1 - miss, miss) if rules.squared_mass else 1
    dice = jnp.where(target, cotangent.overlap[..., None], 0) + mass_slope * cotangent.mass[..., None]
    total = cotangent.cross_entropy * entropy + cotangent.focal * focal + miss * (1 - miss) * dice
    return jnp.tensordot(mixing.T, jnp.where(counted, total, 0), 1, precision="highest")


def _forward(rules: Rules, wide: Wide, labels: Labels, active: Active) -> tuple[Sums, tuple[Array, ...]]:
    sum_rows = functools.partial(_sum_rows, rules, active)

    def whole() -> tuple[Sums, Array]:
        return sum_rows(wide, jnp.asarray(_bilinear(len(labels), len(wide))), labels, by_index=False)

    def in_bands() -> tuple[Sums, Array]:
        sources, mixing = _row_bands(len(labels), len(wide))
        bands = (wide[sources], mixing, labels.reshape(*mixing.shape[:2], *labels.shape[1:]))
        sums, normalisers = jax.lax.map(lambda band: sum_rows(*band, by_index=True), bands)
        return jax.tree.map(lambda part: part.sum(0), sums), normalisers.reshape(labels.shape)

    sums, normalisers = jax.lax.platform_dependent(cpu=in_bands, default=whole)
    return sums, (wide, labels, normalisers, active)


def _backward(rules: Rules, saved: tuple[Array, ...], cotangent: Sums) -> tuple[Wide, None, None]:
    wide, labels, normalisers, active = saved
    differentiate = functools.partial(_differentiate_rows, rules, active, cotangent)

    def whole() -> Array:
        return differentiate(wide, jnp.asarray(_bilinear(len(labels), len(wide))), labels, normalisers)

    def in_bands() -> Array:
        sources, mixing = _row_bands(len(labels), len(wide))
        banded = (rows.reshape(*mixing.shape[:2], *labels.shape[1:]) for rows in (labels, normalisers))
        gradients = jax.lax.map(lambda band: differentiate(*band), (wide[sources], mixing, *banded))
        return jnp.zeros_like(wide).at[sources].add(gradients)

    return jax.lax.platform_dependent(cpu=in_bands, default=whole), None, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sums(rules: Rules, wide: Wide, labels: Labels, active: Active) -> Sums:
    return _forward(rules, wide, labels, active)[0]


_sums.defvjp(_forward, _backward)


def _bilinear(target: int, source: int) -> Float[np.ndarray, "target source"]:
    return bilinear_matrix(target, source).toarray().astype(np.float32)


def _row_bands(target: int, source: int) -> tuple[Int[np.ndarray, "bands s"], Float[np.ndarray, "bands rows s"]]:
    """For each band of output rows: the few source rows that it draws on, and their weights."""
    rows = max(size for size in range(1, _BAND_ROWS + 1) if target % size == 0)
    bands = _bilinear(target, source).reshape(-1, rows, source)
    used = bands.any(1)
    span = used.sum(1).max()
    sources = np.minimum(used.argmax(1), source - span)[:, None] + np.arange(span)
    return sources, np.take_along_axis(bands, sources[:, None], axis=2)
