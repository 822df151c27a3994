"""The peer: a linear layer on a frozen tower's patches, with the views and the windows that our runs have.

It is tuned on the very photos that it is scored on, which flatters it.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from zegot_jax.classes import VOID
from zegot_jax.clip.model import Params
from zegot_jax.data.crops import FreshCrops, Views
from zegot_jax.data.prepared import PreparedData
from zegot_jax.inference.kept_features import Crops, KeptFeatures
from zegot_jax.inference.labelling import Labeller, Scorer, Source
from zegot_jax.inference.scoring import metrics
from zegot_jax.inference.windows import cut
from zegot_jax.layers import resized
from zegot_jax.model.zegot import Tower

_STEPS, _BATCH, _RATE = 1000, 8, 3e-3
_LABELS_PER_PATCH = 2  # along each side
_PENALTIES = (1e-4, 1e-3, 1e-2)
_BALANCINGS = (0.0, 0.5)  # a pixel weighs its class's area to minus this power


class Trial(NamedTuple):
    miou: float
    side: int
    penalty: float
    balancing: float


def trials(tower: Tower, data: PreparedData, side: int) -> Iterator[Trial]:
    count, home = len(data.classes), data.features_home
    kept = KeptFeatures({"the peer's tower": tower}, side, 2, home)

    def patches(crops: Crops) -> Float[np.ndarray, "B h w C"]:
        maps = kept.parts(crops)[0]
        return maps[:, -1] if maps.ndim == 5 else maps  # CLIP's has every layer

    settings = dataclasses.replace(data.settings, crop_size=side)
    views = Views(FreshCrops(data.split("train"), np.array([*range(count), VOID], np.int16), settings), home)
    kept.fill(views.pixels)
    features = np.concatenate([patches(view[None]) for view in views.pixels])
    samples = _LABELS_PER_PATCH * features.shape[1]
    centres = ((np.arange(samples) + 0.5) * side / samples).astype(int)
    labels = views.labels[:, centres][:, :, centres]
    sample = features[:, ::3, ::3].astype(np.float32)
    mean, deviation = sample.mean((0, 1, 2)), sample.std((0, 1, 2)) + 1e-6
    areas = np.bincount(labels[labels >= 0], minlength=count) + 1.0

    tunings = list(itertools.product(_PENALTIES, _BALANCINGS))
    layers = [_fit(features, labels, mean, deviation, areas**-balancing, penalty) for penalty, balancing in tunings]
    labeller = Labeller(data.classes.names, Scorer(np.arange(count), np.ones(count, bool)))
    confusions = np.zeros((len(layers), count, count), np.int64)
    val = data.split(data.settings.eval_split)
    for example in map(val.__getitem__, range(len(val))):
        layout, windows = cut(example.photo, side)
        standardised = (patches(windows) - mean) / deviation
        for confusion, layer in zip(confusions, jax.device_get(layers), strict=True):
            found = labeller(Source(example.photo, layout), [standardised @ layer["kernel"] + layer["bias"]])
            confusion += metrics.confusion_matrix(example.labels, found.labels, count)
    for confusion, tuning in zip(confusions, tunings, strict=True):
        yield Trial(metrics.summarise(confusion, data.classes)["miou"], side, *tuning)


@jax.jit
def _fit(
    features: Float[np.ndarray, "views h w C"],
    labels: Int[np.ndarray, "views H W"],
    mean: Float[np.ndarray, " C"],
    deviation: Float[np.ndarray, " C"],
    class_weights: Float[np.ndarray, " K"],
    penalty: float,
) -> Params:
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))

    def loss(layer: Params, batch: Int[Array, " B"]) -> Float[Array, ""]:
        logits = (features[batch].astype(jnp.float32) - mean) / deviation @ layer["kernel"] + layer["bias"]
        truth = labels[batch]
        errors = optax.softmax_cross_entropy_with_integer_labels(
            resized(logits, truth.shape[1:], channels_last=True), jnp.maximum(truth, 0)
        )
        weights = jnp.where(truth >= 0, class_weights[truth], 0)
        return (weights * errors).sum() / (weights.sum() + 1e-12) + penalty * jnp.square(layer["kernel"]).sum()

    def step(
        carried: tuple[Params, optax.OptState], batch: Int[Array, " B"]
    ) -> tuple[tuple[Params, optax.OptState], None]:
        layer, state = carried
        updates, state = optimizer.update(jax.grad(loss)(layer, batch), state)
        return (optax.apply_updates(layer, updates), state), None

    start = {"kernel": jnp.zeros((len(mean), len(class_weights))), "bias": jnp.zeros(len(class_weights))}
    batches = jax.random.randint(jax.random.key(0), (_STEPS, _BATCH), 0, len(features))
    return jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0]
