"""The ZegOT model: from CLIP's image and text features to the logits of both branches."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.towers.image import Adaptation, ImageFeatures, encode_images
from zegot_jax.clip.towers.layers import l2_normalize
from zegot_jax.guide.guidance import LINEAR_FINENESS, Guidance, guidance_of, initial_weights
from zegot_jax.guide.head import LAYERS
from zegot_jax.guide.tower import Guide, encode_patches
from zegot_jax.layers import Keys, for_use
from zegot_jax.model import prompts
from zegot_jax.model.decoders import DECODERS, Decoder, DecoderInputs
from zegot_jax.model.matching import Matching, cosines, fuse_layers
from zegot_jax.model.prompts import VisualPrompts
from zegot_jax.model.settings import ModelSettings
from zegot_jax.mpot import Transport

ALIGNMENTS = ("identity", "random", "small", "none")
_VISUAL_DROPOUT, _DECODER_DROPOUT, _GUIDE_DROPOUT = range(3)


def initial_key(seed: int) -> PRNGKeyArray:
    # The default generator takes seconds to compile for a few dozen tensors.
    return jax.random.key(seed, impl="unsafe_rbg")


class Outputs(NamedTuple):
    """Logits before upsampling, with what led to them."""

    aligned: Float[Array, "B K h w"]  # the paper's Ỹ
    decoded: Float[Array, "B K _h _w"] | None  # the paper's Y
    text: Float[Array, "B K N D"]  # after global text alignment
    scores: Float[Array, "B L K N M"]  # of the MPOT layers, before matching
    transport: Transport | None
    unconverged_plans: Int[Array, " B"]  # those of the decoder too
    guide: Guidance | None = None  # not in the paper


def keeping_text(size: int) -> Float[Array, "twice_D D"]:
    """`[0; I]`, the kernel with which Q passes the text on unchanged."""
    return jnp.eye(2 * size, size, k=-size, dtype=jnp.float32)


class GlobalAlignment(nn.Module):
    """The paper's linear layer Q on `[global ⊙ g, g]`, before normalising."""

    start: str

    @nn.compact
    def __call__(self, text: Float[Array, "K N D"], pooled: Float[Array, "B D"]) -> Float[Array, "B K N D"]:
        size = text.shape[-1]

        starts = {
            "identity": lambda *_: keeping_text(size),
            "random": nn.initializers.lecun_normal(),
            "small": nn.initializers.normal(0.02),
        }
        kernel = self.param("kernel", starts[self.start], (2 * size, size))
        bias = self.param("bias", nn.initializers.zeros, (size,))
        relation = jnp.matmul(pooled[:, None, None] * text, kernel[:size], precision="highest")
        return relation + jnp.matmul(text, kernel[size:], precision="highest") + bias


def _centred(logits: Float[Array, "B K h w"], active: Bool[Array, " K"]) -> Float[Array, "B K h w"]:
    """Takes off what all classes share at a pixel, and starts each sigmoid at 1/K. No ranking changes.

    CLIP's cosines all lie near 0.2. Left in, that offset is the first thing that the sigmoid losses spend Q on.
    """
    count = active.sum()
    mean = jnp.where(active[:, None, None], logits, 0).sum(1, keepdims=True) / count
    return logits - mean - jnp.log(jnp.maximum(count - 1, 1))


class Head(nn.Module):
    settings: ModelSettings
    logit_scale: float

    @nn.compact
    def __call__(
        self, features: ImageFeatures, text: Float[Array, "K N D"], decode: bool, active: Bool[Array, " K"], keys: Keys
    ) -> Outputs:
        settings = self.settings
        batch, layers, height, width, size = features.patches.shape
        patches = features.patches.reshape(batch, layers, -1, size)
        if settings.alignment == "none":
            queries = aligned_text = jnp.broadcast_to(text, (batch, *text.shape))
        else:
            queries = GlobalAlignment(settings.alignment, name="alignment")(text, features.pooled)
            aligned_text = l2_normalize(queries)

        deep = patches[:, -settings.mpot.layers :]
        scores = cosines(deep, aligned_text)
        matched = Matching(settings, name="matching")(scores, deep)
        aligned = self.logit_scale * fuse_layers(matched.scores).sum(2).reshape(batch, -1, height, width)
        if settings.centred:
            aligned = _centred(aligned, active)
        transport = matched.transport
        unconverged = jnp.zeros(batch, jnp.int32) if transport is None else (~transport.converged).sum((1, 2))
        outputs = Outputs(aligned, None, aligned_text, scores, transport, unconverged)

        if not decode or (decoder := DECODERS[settings.decoder]) is None:
            return outputs
        inputs = DecoderInputs(features.patches, aligned_text, queries, for_use(keys, _DECODER_DROPOUT))
        decoded = decoder(settings, name="decoder")(inputs)
        return outputs._replace(decoded=decoded.logits, unconverged_plans=unconverged + decoded.unconverged_plans)


def _grid(pixels: Shaped[Array, "B H W 3"], across: float) -> tuple[int, ...]:
    """The patches of these pixels, if about this many lie along their short side."""
    return tuple(max(1, round(side * across / min(pixels.shape[1:3]))) for side in pixels.shape[1:3])


class Tower(NamedTuple):
    """A frozen image tower, and its share of the fields of `ImageFeatures`."""

    encode: Callable[[Params, Shaped[Array, "B H W 3"]], Sequence[Array]]
    weights: Params
    fingerprint: str


@dataclasses.dataclass(frozen=True)
class ZegOT:
    """Pure functions of CLIP's parameters and of the trained ones, `{"context": ..., "visual": ..., "head": ...}`.

    Training passes `keys`, one for each image, which turn dropout on.
    """

    clip: Clip
    settings: ModelSettings
    guide: Guide | None = None

    @property
    def frozen_weights(self) -> Params:
        """What the functions here take as `clip_params`. A guide's weights travel with CLIP's."""
        return self.clip.params | ({"guide": self.guide.params} if self.guide else {})

    @property
    def prompt_count(self) -> int:
        return self.settings.prompt_count

    @property
    def decoder(self) -> type[Decoder] | None:
        return DECODERS[self.settings.decoder]

    @property
    def tied_to_classes(self) -> bool:
        """Whether the decoder serves only the class list that it was trained on."""
        return self.decoder is not None and self.decoder.tied_to_classes

    def _layers_read(self, decode: bool) -> int:
        """Of the image tower, counted from its last."""
        if not self.settings.all_layer_scores:
            return 1
        if decode and self.decoder is not None and self.decoder.reads_all_layers:
            return self.clip.num_layers
        return min(self.settings.mpot.layers, self.clip.num_layers)

    @functools.cached_property
    def logit_scale(self) -> float:
        """That of the MPOT branch: the setting's, or for 0 CLIP's own."""
        # The branch sums over the prompts, so with this scale their mean has the temperature that CLIP was trained at.
        return self.settings.logit_scale or math.exp(np.asarray(self.clip.params["logit_scale"])) / self.prompt_count

    @functools.cached_property
    def _head(self) -> Head:
        return Head(self.settings, self.logit_scale)

    @property
    def _visual_prompts(self) -> VisualPrompts:
        return VisualPrompts(self.settings, self.clip.num_layers, self.clip.config.vision_config.hidden_size)

    def init(self, key: PRNGKeyArray, class_count: int, areas: Shaped[np.ndarray, " K"] | None = None) -> Params:
        """`areas` are those of the classes in the labels, for the guide."""
        context_key, head_key = jax.random.split(key)
        size, layers = self.clip.embedding_size, self._layers_read(decode=True)
        features = ImageFeatures(jnp.ones((1, layers, 2, 2, size), jnp.float32), jnp.ones((1, size), jnp.float32))
        text = jnp.ones((class_count, self.prompt_count, size), jnp.float32)
        variables = self._head.init(head_key, features, text, True, jnp.ones(class_count, bool), None)
        params = {"head": variables.get("params", {})}
        if self.guide:
            areas = np.zeros(class_count) if areas is None else areas
            width, linear = self.guide.config.hidden_size, not self.settings.guide_size
            params["head"] |= {"guide": initial_weights(jax.random.fold_in(key, 3), width, areas, linear)}
        if self.settings.prompts == "learnt":
            params["context"] = prompts.initial_context(self.clip, self.settings, context_key)
        if self.settings.visual_prompts:
            params["visual"] = self._visual_prompts.init(jax.random.fold_in(key, 2), 1, None)["params"]
        return params

    def adaptation(self, params: Params | None, images: Any, keys: Keys = None) -> Adaptation | None:
        if not self.settings.visual_prompts:
            return None
        variables = {"params": params["visual"]}  # type: ignore[index]
        return cast(Adaptation, self._visual_prompts.apply(variables, images, for_use(keys, _VISUAL_DROPOUT)))

    @property
    def towers(self) -> dict[str, Tower]:
        """What `encode_images` runs, for a model with no visual prompts."""

        def with_clip(weights: Params, pixels: Shaped[Array, "B H W 3"]) -> Sequence[Array]:
            return self._with_clip(weights, pixels, decode=True)[:2]

        towers = {"CLIP": Tower(with_clip, self.clip.params, self.clip.fingerprint)}
        if guide := self.guide:
            towers["the guide"] = Tower(
                lambda *inputs: [self._with_guide(guide, *inputs)], guide.params, guide.fingerprint
            )
        return towers

    def _with_clip(
        self, weights: Params, pixels: Shaped[Array, "B H W 3"], decode: bool, adaptation: Adaptation | None = None
    ) -> ImageFeatures:
        if self.settings.guide_size:
            grid = _grid(pixels, self.settings.crop_size / self.clip.patch_size)
            shape = (pixels.shape[0], *(side * self.clip.patch_size for side in grid), 3)
            pixels = jax.image.resize(pixels.astype(jnp.float32), shape, "bilinear")
        return encode_images(self.clip, weights, pixels, self.settings.readout, self._layers_read(decode), adaptation)

    def _with_guide(self, guide: Guide, weights: Params, pixels: Shaped[Array, "B H W 3"]) -> Float[Array, "B h w C"]:
        if size := self.settings.guide_size:
            return encode_patches(guide, weights, pixels, _grid(pixels, size / guide.config.patch_size), LAYERS)
        grid = tuple(round(side // self.clip.patch_size * LINEAR_FINENESS) for side in pixels.shape[1:3])
        return encode_patches(guide, weights, pixels, grid)

    def encode_images(
        self,
        clip_params: Params,
        pixels: Shaped[Array, "B H W 3"],
        decode: bool = True,
        params: Params | None = None,
        keys: Keys = None,
    ) -> ImageFeatures:
        """Without visual prompts it reads no trained weight, so no gradient enters the tower."""
        features = self._with_clip(clip_params, pixels, decode, self.adaptation(params, pixels.shape[0], keys))
        if self.guide is None:
            return features
        return features._replace(guide=self._with_guide(self.guide, clip_params["guide"], pixels), pixels=pixels)

    def segment(
        self,
        head: Params,
        features: ImageFeatures,
        text: Float[Array, "K N D"],
        decode: bool = True,
        active: Bool[Array, " K"] | None = None,
        keys: Keys = None,
    ) -> Outputs:
        """`active` marks the classes that training scores at this step; the default is all."""
        active = jnp.ones(len(text), bool) if active is None else active
        outputs = cast(Outputs, self._head.apply({"params": head}, features, text, decode, active, keys))
        if features.guide is None or features.pixels is None:
            return outputs
        guidance = guidance_of(head["guide"], features.guide, features.pixels, for_use(keys, _GUIDE_DROPOUT))
        return outputs._replace(guide=guidance)

    def forward(
        self,
        clip_params: Params,
        params: Params,
        images: Shaped[Array, "B H W 3"] | ImageFeatures,
        text: Float[Array, "K N D"],
        decode: bool = True,
        active: Bool[Array, " K"] | None = None,
        keys: Keys = None,
    ) -> tuple[ImageFeatures, Outputs]:
        """The forward pass of training, prediction and `Model`, from pixels or from their cached features."""
        if isinstance(images, ImageFeatures):
            features = images.in_float32()
        else:
            features = self.encode_images(clip_params, images, decode, params, keys)._replace(pixels=images)
        return features, self.segment(params["head"], features, text, decode, active, keys)

    def weighted_branches(self, outputs: Outputs) -> list[Float[Array, "B K _h _w"]]:
        """The terms of `Y* = λ·Y + (1 - λ)·Ỹ`, each on its own grid, or what a guide makes of them."""
        branches = [outputs.aligned]
        if outputs.decoded is not None:
            weight = self.settings.decoder_weight
            branches = [(1 - weight) * outputs.aligned, weight * outputs.decoded]
        return branches if outputs.guide is None else outputs.guide.joined_with(branches)
