"""The ZegOT model: from CLIP's image and text features to the logits of both branches."""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from zegot_jax.clip.image import ImageFeatures, encode_images
from zegot_jax.clip.layers import l2_normalize
from zegot_jax.clip.model import Clip, Params
from zegot_jax.model import prompts
from zegot_jax.model.decoders import FpnDecoder, SharedDecoder
from zegot_jax.model.matching import Matching, fuse_layers
from zegot_jax.model.settings import ModelSettings
from zegot_jax.mpot import Transport

ALIGNMENTS = ("identity", "random", "none")


def initial_key(seed: int) -> PRNGKeyArray:
    # The default generator takes seconds to compile for a few dozen tensors.
    return jax.random.key(seed, impl="unsafe_rbg")


class Outputs(NamedTuple):
    """Logits before upsampling, with what led to them."""

    aligned: Float[Array, "B K h w"]  # the paper's Ỹ
    decoded: Float[Array, "B K 2*h 2*w"] | None  # the paper's Y
    text: Float[Array, "B K N D"]  # after global text alignment
    scores: Float[Array, "B L K N M"]  # of the MPOT layers, before matching
    transport: Transport | None


class GlobalAlignment(nn.Module):
    """The paper's linear layer Q on `[global ⊙ g, g]`."""

    start: str

    @nn.compact
    def __call__(self, text: Float[Array, "K N D"], pooled: Float[Array, "B D"]) -> Float[Array, "B K N D"]:
        size = text.shape[-1]

        def keep_text(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "twice_D D"]:
            return jnp.eye(*shape, k=-size, dtype=jnp.float32)

        initialiser = keep_text if self.start == "identity" else nn.initializers.lecun_normal()
        kernel = self.param("kernel", initialiser, (2 * size, size))
        bias = self.param("bias", nn.initializers.zeros, (size,))
        relation = jnp.matmul(pooled[:, None, None] * text, kernel[:size], precision="highest")
        return l2_normalize(relation + jnp.matmul(text, kernel[size:], precision="highest") + bias)


def _cosines(patches: Float[Array, "B L M D"], text: Float[Array, "B K N D"]) -> Float[Array, "B L K N M"]:
    """Patches are the left operand, so that what gets transposed is the scores, which are far smaller."""
    batch, size = len(text), text.shape[-1]
    flat = jnp.matmul(patches.reshape(batch, -1, size), text.reshape(batch, -1, size).mT, precision="highest")
    return jnp.moveaxis(flat.reshape(*patches.shape[:3], *text.shape[1:3]), 2, -1)


class Head(nn.Module):
    settings: ModelSettings

    @nn.compact
    def __call__(self, features: ImageFeatures, text: Float[Array, "K N D"], decode: bool) -> Outputs:
        settings = self.settings
        batch, layers, height, width, size = features.patches.shape
        patches = features.patches.reshape(batch, layers, -1, size)
        if settings.alignment == "none":
            aligned_text = jnp.broadcast_to(text, (batch, *text.shape))
        else:
            aligned_text = GlobalAlignment(settings.alignment, name="alignment")(text, features.pooled)

        deep = patches[:, -settings.mpot.layers :]
        scores = _cosines(deep, aligned_text)
        matched = Matching(settings.matching, settings.mpot, name="matching")(scores, deep)
        aligned = settings.logit_scale * fuse_layers(matched.scores).sum(2).reshape(batch, -1, height, width)

        decoded = None
        if decode and settings.decoder != "none":
            # Summing the prompts first gives the same maps for 1/N of the work.
            summed = _cosines(patches, aligned_text.sum(2, keepdims=True))
            decoder = (FpnDecoder if settings.decoder == "fpn" else SharedDecoder)(
                settings.decoder_width, name="decoder"
            )
            decoded = decoder(summed.reshape(batch, layers, -1, height, width))
        return Outputs(aligned, decoded, aligned_text, scores, matched.transport)


@dataclasses.dataclass(frozen=True)
class ZegOT:
    """Pure functions of CLIP's parameters and of the trained ones, `{"context": ..., "head": ...}`."""

    clip: Clip
    settings: ModelSettings

    def init(self, key: PRNGKeyArray, class_count: int) -> Params:
        context_key, head_key = jax.random.split(key)
        size = self.clip.embedding_size
        layers = self.clip.num_layers if self.settings.all_layer_scores else 1
        features = ImageFeatures(jnp.ones((1, layers, 2, 2, size), jnp.float32), jnp.ones((1, size), jnp.float32))
        count = 1 if self.settings.prompts == "ensemble" else self.settings.num_prompts
        text = jnp.ones((class_count, count, size), jnp.float32)
        params = {"head": Head(self.settings).init(head_key, features, text, decode=True).get("params", {})}
        if self.settings.prompts == "learnt":
            params["context"] = prompts.initial_context(self.clip, self.settings, context_key)
        return params

    def encode_images(
        self, clip_params: Params, pixels: Shaped[Array, "B H W 3"], decode: bool = True
    ) -> ImageFeatures:
        layers = None if decode and self.settings.decoder != "none" else self.settings.mpot.layers
        layers = layers if self.settings.all_layer_scores else 1
        return encode_images(self.clip, clip_params, pixels, self.settings.readout, layers)

    def segment(
        self, head: Params, features: ImageFeatures, text: Float[Array, "K N D"], decode: bool = True
    ) -> Outputs:
        return Head(self.settings).apply({"params": head}, features, text, decode)

    def weighted_branches(self, outputs: Outputs) -> list[Float[Array, "B K _h _w"]]:
        """The terms of `Y* = λ·Y + (1 - λ)·Ỹ`, each on its own grid."""
        if outputs.decoded is None:
            return [outputs.aligned]
        weight = self.settings.decoder_weight
        return [(1 - weight) * outputs.aligned, weight * outputs.decoded]
