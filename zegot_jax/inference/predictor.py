"""A model with its weights: text for any class list, and the compiled network on the local devices."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Shaped

from zegot_jax.clip.model import Clip, Params
from zegot_jax.data.classes import ClassList
from zegot_jax.model import prompts
from zegot_jax.model.zegot import ZegOT

_log = logging.getLogger(__name__)


class Weights(NamedTuple):
    clip: Params
    trained: Params
    text: Float[Array, "K N D"]


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """A class list made ready for the network, whose channels do not depend on the order of the names."""

    order: Int[np.ndarray, " K"]  # for each channel, its place in the caller's list
    text: Float[Array, "K N D"]
    decode: bool
    trained_on: Shaped[np.ndarray, " K"]  # for each channel, whether training knew the class


def image_tower_of(clip: Clip) -> Params:
    return {name: clip.params[name] for name in ("vision_model", "visual_projection", "logit_scale")}


def branch_logits(model: ZegOT, decode: bool, weights: Weights, pixels: Shaped[Array, "B H W 3"]) -> list[Array]:
    """The weighted branches, `[B, h, w, K]` each, before upsampling."""
    features = model.encode_images(weights.clip, pixels, decode, weights.trained)
    outputs = model.segment(weights.trained["head"], features, weights.text, decode)
    return [jnp.moveaxis(branch, 1, -1) for branch in model.weighted_branches(outputs)]


class Predictor:
    def __init__(self, model: ZegOT, params: Params, trained: ClassList | None) -> None:
        self.model, self._trained = model, trained
        self.devices = jax.local_devices()
        self._mesh = Mesh(np.array(self.devices), ("windows",))
        self._everywhere = NamedSharding(self._mesh, PartitionSpec())
        self._embed = jax.jit(functools.partial(prompts.embed_classes, model.clip))
        self._networks: dict[bool, Callable[..., Any]] = {}
        self.set_params(params)

    def set_params(self, params: Params) -> None:
        """Swaps the trained weights, and keeps what is compiled."""
        self.params = params
        self.vocabulary = functools.lru_cache(maxsize=8)(self._vocabulary)

    @functools.cached_property
    def _placed_tower(self) -> Params:
        return jax.device_put(image_tower_of(self.model.clip), self._everywhere)

    def _vocabulary(self, classes: ClassList) -> Vocabulary:
        trained, settings = self._trained, self.model.settings
        places = [_place_in(trained, *entry) for entry in zip(classes.names, classes.texts, strict=True)]
        texts = [
            trained.texts[at] if trained and at >= 0 else own for at, own in zip(places, classes.texts, strict=True)
        ]
        same_classes = trained is not None and sorted(places) == list(range(len(trained)))
        order = np.argsort(places if same_classes else texts, kind="stable")
        if settings.decoder == "fpn" and not same_classes:
            _log.warning(
                "The decoder is tied to the classes it was trained on, so for this class list the prediction is the "
                'MPOT branch alone. Training with model.decoder="shared" gives a decoder for any list.'
            )
        prepared = prompts.prepare_classes(self.model.clip, settings, [texts[index] for index in order])
        text = self._embed(self.model.clip.params, self.params, prepared)[: len(classes)]
        decode = settings.decoder in ("shared", "attention") or (settings.decoder == "fpn" and same_classes)
        return Vocabulary(order, text, decode, np.array(places)[order] >= 0)

    def network(self, vocabulary: Vocabulary) -> Callable[[np.ndarray], Sequence[Array]]:
        """A function of a batch of windows that the devices share equally. It returns without waiting."""
        if vocabulary.decode not in self._networks:
            split = PartitionSpec("windows")
            function = functools.partial(branch_logits, self.model, vocabulary.decode)
            self._networks[vocabulary.decode] = jax.jit(
                jax.shard_map(
                    function, mesh=self._mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
                )
            )
        small = jax.device_put((self.params, vocabulary.text), self._everywhere)
        network, weights = self._networks[vocabulary.decode], Weights(self._placed_tower, *small)
        by_window = NamedSharding(self._mesh, PartitionSpec("windows"))
        return lambda windows: network(weights, jax.device_put(windows, by_window))


def _place_in(trained: ClassList | None, name: str, text: str) -> int:
    """A class's index among the trained ones, going by its name or its wording; -1 if it is new."""
    found = [trained.find(key) for key in (name, text)] if trained else []
    return next((index for index in found if index is not None), -1)
