"""One narrow pyramid, run for each class in turn, so that it serves any class list."""

import flax.linen as nn
import jax.numpy as jnp

from zegot_jax.model.decoders.base import Decoded, Decoder, Encoded
from zegot_jax.model.decoders.pyramid import Pyramid

_NARROWING = 8


class SharedDecoder(Decoder):
    tied_to_classes = False

    @nn.compact
    def __call__(self, encoded: Encoded) -> Decoded:
        scores = encoded.score_maps()
        batch, _, classes, height, width = scores.shape
        # A class's lead over the best class is its only view of the others.
        layers = jnp.stack([scores, scores - scores.max(2, keepdims=True)], axis=-1).swapaxes(1, 2)
        pyramid = Pyramid(max(16, self.settings.decoder_width // _NARROWING), 1, name="pyramid")
        logits = pyramid(layers.reshape(-1, *layers.shape[2:]))
        return Decoded(logits.reshape(batch, classes, 2 * height, 2 * width))
