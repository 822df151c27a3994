"""ZegOT's decoder, a feature pyramid over the score maps, and our variant of it for any class list."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zegot_jax.layers import Convolution, resized
from zegot_jax.model.decoders.interface import Decoded, Decoder, DecoderInputs

_ATROUS_RATES = (3, 6, 9)  # DeepLab's 6, 12 and 18, on a grid of half its resolution
Maps = Float[Array, "batch h w channels"]
_NARROWING = 8


class _Unit(nn.Module):
    """Convolution, group norm and ReLU. Group norm does not depend on the batch or the device count."""

    width: int
    size: int = 1
    rate: int = 1

    @nn.compact
    def __call__(self, maps: Maps) -> Float[Array, "batch h w width"]:
        maps = Convolution(self.width, self.size, self.rate, name="conv")(maps)
        groups = math.gcd(self.width, max(1, self.width // 8))
        return nn.relu(nn.GroupNorm(groups, epsilon=1e-5, use_fast_variance=False, name="norm")(maps))


class Pyramid(nn.Module):
    """An FPN whose three levels read the shallow, middle and deep layers, with ASPP on the deepest."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, layers: Float[Array, "batch L h w C"]) -> Float[Array, "batch 2*h 2*w outputs"]:
        batch, count, height, width, _ = layers.shape
        groups = np.array_split(np.arange(count), 3) if count >= 3 else [np.arange(count)] * 3
        shallow, middle, deep = (
            _Unit(self.width, name=f"lateral_{level}")(
                jnp.moveaxis(layers[:, group[0] : group[-1] + 1], 1, 3).reshape(batch, height, width, -1)
            )
            for level, group in enumerate(groups)
        )
        deep = resized(deep, (math.ceil(height / 2), math.ceil(width / 2)), channels_last=True)
        pooled = nn.relu(nn.Dense(self.width, name="aspp_pool")(deep.mean((1, 2), keepdims=True)))
        branches = [_Unit(self.width, name="aspp_point")(deep), jnp.broadcast_to(pooled, deep.shape)]
        branches += [_Unit(self.width, 3, rate, name=f"aspp_{rate}")(deep) for rate in _ATROUS_RATES]
        deep = _Unit(self.width, name="aspp_merge")(jnp.concatenate(branches, axis=-1))

        middle = _Unit(self.width, 3, name="smooth_1")(middle + resized(deep, (height, width), channels_last=True))
        fine = resized(shallow + middle, (2 * height, 2 * width), channels_last=True)
        fine = _Unit(max(1, self.width // 2), 3, name="smooth_0")(fine)
        # A near-zero start leaves the untrained model with CLIP's own prediction.
        return nn.Dense(self.outputs, kernel_init=nn.initializers.normal(1e-3), name="classifier")(fine)


class FpnDecoder(Decoder):
    """The paper's decoder: one pyramid, with the classes as its channels."""

    tied_to_classes = True

    @nn.compact
    def __call__(self, inputs: DecoderInputs) -> Decoded:
        scores = jnp.moveaxis(inputs.score_maps(), 2, -1)
        logits = Pyramid(self.settings.decoder_width, scores.shape[-1], name="pyramid")(scores)
        return Decoded(jnp.moveaxis(logits, -1, 1))


class SharedDecoder(Decoder):
    """One narrow pyramid, run for each class in turn, so that it serves any class list."""

    tied_to_classes = False

    @nn.compact
    def __call__(self, inputs: DecoderInputs) -> Decoded:
        scores = inputs.score_maps()
        batch, _, classes, height, width = scores.shape
        # A class's lead over the best class is its only view of the others.
        layers = jnp.stack([scores, scores - scores.max(2, keepdims=True)], axis=-1).swapaxes(1, 2)
        pyramid = Pyramid(max(16, self.settings.decoder_width // _NARROWING), 1, name="pyramid")
        logits = pyramid(layers.reshape(-1, *layers.shape[2:]))
        return Decoded(logits.reshape(batch, classes, 2 * height, 2 * width))
