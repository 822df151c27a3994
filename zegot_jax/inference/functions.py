"""The model as a pure function of whole photos, for use inside a caller's own JAX program."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, Shaped

from zegot_jax.errors import ZegotError
from zegot_jax.images.scenes import ValueRange, checked_range
from zegot_jax.inference.predictor import channels_last, run_network
from zegot_jax.inference.untrained import Floor
from zegot_jax.inference.vocabulary import ChannelLayout, Weights
from zegot_jax.layers import for_images, resized
from zegot_jax.model.zegot import ZegOT
from zegot_jax.mpot.batching import sharded_like

_log = logging.getLogger(__name__)


class ModelOutputs(NamedTuple):
    """For K classes, N prompts and the L layers that MPOT reads. The M = h·w patches are in reading order.

    A class with several wordings shows its first in `text`, `scores` and `plans`: the one it was trained with, if any.
    """

    logits: Float[Array, "*batch H W K"]
    patches: Float[Array, "*batch L h w D"]  # unit vectors
    text: Float[Array, "*batch K N D"]  # unit vectors, after global text alignment
    scores: Float[Array, "*batch L K N M"]  # the cosines of those two
    plans: Float[Array, "*batch L K N M"] | None  # None unless Sinkhorn or a user's function is the matching


class OutputsWithBranches(NamedTuple):
    """The fields of `ModelOutputs`, and the two branches whose weighted sum is `logits` unless there is a guide."""

    logits: Float[Array, "*batch H W K"]  # the paper's Y*
    patches: Float[Array, "*batch L h w D"]
    text: Float[Array, "*batch K N D"]
    scores: Float[Array, "*batch L K N M"]
    plans: Float[Array, "*batch L K N M"] | None
    mpot_logits: Float[Array, "*batch H W K"]  # the paper's Ỹ
    decoder_logits: Float[Array, "*batch H W K"] | None  # the paper's Y; None for a model with no decoder


jax.export.register_namedtuple_serialization(ModelOutputs, serialized_name="zegot_jax.ModelOutputs")
jax.export.register_namedtuple_serialization(OutputsWithBranches, serialized_name="zegot_jax.OutputsWithBranches")


def logits_alone(outputs: OutputsWithBranches) -> Float[Array, "*batch H W K"]:
    return outputs.logits


def without_branches(outputs: OutputsWithBranches) -> ModelOutputs:
    return ModelOutputs(*(getattr(outputs, name) for name in ModelOutputs._fields))


class ClassChannels(NamedTuple):
    """Which of the network's channels make each class. They are arrays, so other names need no new trace."""

    firsts: Int[Array | np.ndarray, " K"]
    others: Int[Array | np.ndarray, " further"]
    owners: Int[Array | np.ndarray, " further"]  # the class of each of the others

    @classmethod
    def of(cls, layout: ChannelLayout) -> "ClassChannels":
        firsts = np.unique(layout.order, return_index=True)[1]
        others = np.setdiff1d(np.arange(len(layout.order)), firsts)
        return cls(firsts, others, layout.order[others])


@dataclasses.dataclass(frozen=True)
class WholePhotoFunction:
    """It compares by value, so a caller's `jit` takes two of the same model for one."""

    model: ZegOT
    decode: bool
    floor: Floor | None
    value_range: ValueRange
    select: Callable[[OutputsWithBranches], Any] | None = None  # what to return, so that the rest is not computed

    def __call__(
        self, weights: Weights, channels: ClassChannels, pixels: Shaped[Any, "..."], key: Key[Array, ""] | None = None
    ) -> Any:
        """A `key` turns dropout on."""
        return self._jitted(weights, channels, checked_pixels(self.model, pixels, self.value_range), key)

    @functools.cached_property
    def _jitted(self) -> Callable[..., Any]:
        """Its own, since a shared `jit` would keep the model's weights alive in its cache."""
        return jax.jit(self._run)

    def _run(
        self,
        weights: Weights,
        channels: ClassChannels,
        pixels: Shaped[Array, "*batch H W 3"],
        key: Key[Array, ""] | None,
    ) -> Any:
        def run(weights: Weights, channels: ClassChannels, pixels: Array, key: Array | None) -> Any:
            outputs = self._outputs(weights, channels, as_batch(pixels, self.value_range), key)
            wanted = self.select(outputs) if self.select else outputs
            return jax.tree.map(lambda part: part.reshape((*pixels.shape[:-3], *part.shape[1:])), wanted)

        return sharded_like(run, pixels, pixels.ndim - 3)(weights, channels, pixels, key)

    def _outputs(
        self, weights: Weights, channels: ClassChannels, pixels: Shaped[Array, "B H W 3"], key: Key[Array, ""] | None
    ) -> OutputsWithBranches:
        def upsampled(*terms: Float[Array, "B _h _w channels"]) -> Float[Array, "B H W K"]:
            first, *others = (resized(term, pixels.shape[1:3], channels_last=True) for term in terms)
            return self._class_logits(channels, sum(others, first))

        keys = for_images(key, jnp.arange(pixels.shape[0]))
        features, outputs = run_network(self.model, self.decode, weights, pixels, keys)
        return OutputsWithBranches(
            logits=upsampled(*channels_last(self.model, outputs)),
            patches=features.patches[:, -outputs.scores.shape[1] :],
            text=outputs.text[:, channels.firsts],
            scores=outputs.scores[:, :, channels.firsts],
            plans=outputs.transport and outputs.transport.plan[:, :, channels.firsts],
            mpot_logits=upsampled(jnp.moveaxis(outputs.aligned, 1, -1)),
            decoder_logits=None if outputs.decoded is None else upsampled(jnp.moveaxis(outputs.decoded, 1, -1)),
        )

    def _class_logits(
        self, channels: ClassChannels, wordings: Float[Array, "B H W channels"]
    ) -> Float[Array, "B H W K"]:
        """`Scorer.logits` in JAX, with the classes in the caller's order."""
        logits = wordings[..., channels.firsts]
        if len(channels.others):
            logits = logits.at[..., channels.owners].max(wordings[..., channels.others])
        if self.floor:
            least = jax.nn.logsumexp(wordings, axis=-1) + math.log(self.floor.probability)
            logits = logits.at[..., self.floor.place].max(least)
        return logits


def checked_pixels(model: ZegOT, pixels: Shaped[Any, "..."], value_range: ValueRange) -> Shaped[Array, "*batch H W 3"]:
    patch = 1 if model.settings.guide_size else model.clip.patch_size  # each tower then resizes them
    pixels = jnp.asarray(pixels)
    if pixels.ndim < 3 or pixels.shape[-1] != 3 or pixels.shape[-2] % patch or pixels.shape[-3] % patch:
        raise ZegotError(
            f"pixels has shape {pixels.shape}. It must be [..., H, W, 3], with H and W multiples of {patch}."
        )
    if not value_range and _may_be_fractions(pixels):
        _log.warning(
            "These pixels are floats, and are taken to run from 0 to 255. From 0 to 1 they would be a black photo. "
            "State which with value_range=(0, 1) or value_range=(0, 255)."
        )
    return pixels


def checked_value_range(value_range: Sequence[float] | None) -> ValueRange:
    return () if value_range is None else checked_range(value_range, "value_range")


def as_batch(pixels: Shaped[Array, "*batch H W 3"], value_range: ValueRange) -> Shaped[Array, "B H W 3"]:
    """With one batch axis, and values from 0 to 255."""
    if value_range:
        black, white = value_range
        pixels = (pixels.astype(jnp.float32) - black) * (255 / (white - black))
    return pixels.reshape(-1, *pixels.shape[-3:])


def _may_be_fractions(pixels: Shaped[Array, "..."]) -> bool:
    """Under `jit` the values cannot be seen."""
    is_float = jnp.issubdtype(pixels.dtype, jnp.floating)
    return is_float and (isinstance(pixels, jax.core.Tracer) or 0 < float(pixels.max(initial=0)) <= 1)
