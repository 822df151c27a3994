"""The simplest peer: a linear layer on a frozen tower's last layer. It needs no PyTorch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from zegot_jax.classes import VOID
from zegot_jax.clip.model import Params
from zegot_jax.layers import resized
from zegot_jax.studies.transplant import peer_recipe
from zegot_jax.studies.transplant.peer_recipe import Encoded, Head


def _cross_entropy_and_dice(logits: Float[Array, "B H W K"], labels: Int[Array, "B H W"]) -> Float[Array, ""]:
    truth, log_probabilities = jax.nn.one_hot(labels, logits.shape[-1]), jax.nn.log_softmax(logits)
    probabilities = jnp.exp(log_probabilities) * (labels != VOID)[..., None]
    area, mass, overlap = (part.sum((0, 1, 2)) for part in (truth, probabilities, probabilities * truth))
    # A batch can be all void, where the background is ignored.
    pixels, present = jnp.maximum(area.sum(), 1), jnp.maximum((area > 0).sum(), 1)
    dice = (1 - 2 * overlap / (mass + area + 1)).sum(where=area > 0) / present
    return -(truth * log_probabilities).sum() / pixels + dice


def train(photos: Sequence[Encoded], classes: int, standardise: bool = False) -> Head:
    """The learning rate suits values of about 1, as a LayerNorm gives them. Unit vectors need `standardise`."""
    width, mean, deviation = photos[0].features.shape[-1], 0, 1
    if standardise:
        patches = np.concatenate([photo.features[..., -1, :].reshape(-1, width) for photo in photos], dtype=np.float32)
        mean, deviation = patches.mean(0), patches.std(0) + 1e-6

    def inputs(encoded: Encoded) -> Float[np.ndarray, "*batch h w C"]:
        return (encoded.features[..., -1, :] - mean) / deviation

    schedule = optax.cosine_onecycle_schedule(peer_recipe.STEPS, peer_recipe.RATE, peer_recipe.WARM_UP)
    optimizer = optax.adamw(schedule, weight_decay=peer_recipe.DECAY)

    @jax.jit
    def step(
        layer: Params, state: optax.OptState, features: Float[Array, "B h w C"], labels: Int[Array, "B H W"]
    ) -> tuple[Params, optax.OptState]:
        def loss(layer: Params) -> Float[Array, ""]:
            logits = features @ layer["kernel"] + layer["bias"]
            return _cross_entropy_and_dice(resized(logits, labels.shape[1:], channels_last=True), labels)

        updates, state = optimizer.update(jax.grad(loss)(layer), state, layer)
        return optax.apply_updates(layer, updates), state

    layer = {"kernel": jnp.zeros((width, classes)), "bias": jnp.zeros(classes)}
    state = optimizer.init(layer)
    for batch in peer_recipe.batches(photos, "Training a linear layer"):
        layer, state = step(layer, state, inputs(batch), batch.labels)
    trained = jax.device_get(layer)
    return lambda photo: inputs(photo) @ trained["kernel"] + trained["bias"]
