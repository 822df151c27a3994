"""What every decoder is given, and what it gives back."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float, Int

from zegot_jax.layers import Keys
from zegot_jax.model.matching import cosines
from zegot_jax.model.settings import ModelSettings


class DecoderInputs(NamedTuple):
    patches: Float[Array, "B L h w D"]
    text: Float[Array, "B K N D"]  # after global text alignment
    queries: Float[Array, "B K N D"]  # the same, before normalising
    keys: Keys  # for dropout

    def score_maps(self) -> Float[Array, "B L K h w"]:
        """Each layer's scores, summed over the prompts. Summing those first gives the same maps for 1/N of the work."""
        batch, layers, height, width, size = self.patches.shape
        scores = cosines(self.patches.reshape(batch, layers, -1, size), self.text.sum(2, keepdims=True))
        return scores.reshape(batch, layers, -1, height, width)


class Decoded(NamedTuple):
    logits: Float[Array, "B K _h _w"]  # on a grid of the decoder's choice
    unconverged_plans: Int[Array, " B"] | int = 0


class Decoder(nn.Module):
    """Maps `DecoderInputs` to `Decoded`. Images must not meet, or the result would depend on the device count."""

    settings: ModelSettings
    # Whether it serves only the class list that it was trained on. Any other list then gets the MPOT branch alone.
    tied_to_classes: ClassVar[bool] = True
    # If not, the image tower hands over only the MPOT layers.
    reads_all_layers: ClassVar[bool] = True
