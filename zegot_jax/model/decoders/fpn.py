"""The paper's decoder: one pyramid, with the classes as its channels."""

import flax.linen as nn
import jax.numpy as jnp

from zegot_jax.model.decoders.base import Decoded, Decoder, Encoded
from zegot_jax.model.decoders.pyramid import Pyramid


class FpnDecoder(Decoder):
    tied_to_classes = True

    @nn.compact
    def __call__(self, encoded: Encoded) -> Decoded:
        scores = jnp.moveaxis(encoded.score_maps(), 2, -1)
        logits = Pyramid(self.settings.decoder_width, scores.shape[-1], name="pyramid")(scores)
        return Decoded(jnp.moveaxis(logits, -1, 1))
