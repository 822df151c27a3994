"""A model with its weights: text for any class list, and the compiled network on the local devices."""

import dataclasses
import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Shaped

from zegot_jax import cache
from zegot_jax.classes import ClassList
from zegot_jax.clip.model import Params
from zegot_jax.clip.towers import attention
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.guide.guidance import for_prediction
from zegot_jax.inference.kept_features import KeptFeatures
from zegot_jax.inference.vocabulary import ChannelLayout, Vocabulary, Weights
from zegot_jax.layers import Keys
from zegot_jax.model import prompts
from zegot_jax.model.zegot import Outputs, ZegOT


def image_towers_of(model: ZegOT) -> Params:
    return {name: part for name, part in model.frozen_weights.items() if not name.startswith("text_")}


def branch_logits(
    model: ZegOT, decode: bool, weights: Weights, images: Shaped[Array, "B H W 3"] | ImageFeatures
) -> list[Array]:
    """The weighted branches, `[B, h, w, K]` each, before upsampling."""
    return channels_last(model, run_network(model, decode, weights, images)[1])


def channels_last(model: ZegOT, outputs: Outputs) -> list[Array]:
    return [jnp.moveaxis(branch, 1, -1) for branch in model.weighted_branches(outputs)]


def run_network(
    model: ZegOT, decode: bool, weights: Weights, images: Shaped[Array, "B H W 3"] | ImageFeatures, keys: Keys = None
) -> tuple[ImageFeatures, Outputs]:
    """The outputs have a channel for each wording."""
    forward = functools.partial(model.forward, weights.clip, weights.trained, images, decode=decode, keys=keys)
    text, leads = jnp.asarray(weights.text), jnp.zeros(0, int) if weights.leads is None else weights.leads
    leading = len(text) - len(leads)
    # Further wordings stay out of the centring, so that they leave the other channels' logits as they are.
    active = jnp.arange(len(text)) < leading
    if decode and model.tied_to_classes and (len(leads) or weights.spare is not None):
        # This decoder needs exactly the trained wordings, so a further one takes its class's logits.
        features, trained = forward(
            jnp.concatenate([text[:leading], *([] if weights.spare is None else [weights.spare])])
        )
        assert trained.decoded is not None
        decoded = trained.decoded[:, jnp.concatenate([jnp.arange(leading), leads])]
        outputs = model.segment(weights.trained["head"], features, text, False, active, keys)._replace(decoded=decoded)
    else:
        features, outputs = forward(text, active=active)
    if outputs.guide is not None:
        of_classes = weights.trained_places, weights.is_background, weights.is_labelled
        guidance = for_prediction(weights.trained["head"]["guide"], outputs.guide, *of_classes)
        outputs = outputs._replace(guide=guidance)
    return features, outputs


class Predictor:
    def __init__(self, model: ZegOT, params: Params, trained: ClassList | None) -> None:
        self.model, self._trained = with_every_derivative(model), trained
        self.devices = jax.local_devices()
        self._mesh = Mesh(np.array(self.devices), ("windows",))
        self._everywhere = NamedSharding(self._mesh, PartitionSpec())
        self._embed = jax.jit(functools.partial(prompts.embed_classes, model.clip))
        self._networks: dict[bool, Callable[..., Any]] = {}
        self.kept: KeptFeatures | None = None  # if set, it takes the place of the image towers
        self.set_params(params)

    def set_params(self, params: Params) -> None:
        """Swaps the trained weights, and keeps what is compiled."""
        self.params = params
        self.vocabulary = functools.lru_cache(maxsize=8)(self._vocabulary)

    @functools.cached_property
    def _placed_tower(self) -> Params:
        return jax.device_put(image_towers_of(self.model), self._everywhere)

    def _vocabulary(self, classes: ClassList) -> Vocabulary:
        layout = ChannelLayout.of(self.model, classes, self._trained)
        return Vocabulary(**vars(layout), text=self._embedded(layout.texts))

    def weights(self, vocabulary: Vocabulary) -> Weights:
        weights = jax.device_put(vocabulary.weights({}, self.params, vocabulary.text), self._everywhere)
        return weights._replace(clip=self._placed_tower)

    def free_weights(self, vocabulary: Vocabulary) -> Weights:
        """Tied to no device, so that the caller's pixels decide."""
        return untied(vocabulary.weights({}, self.params, vocabulary.text))._replace(clip=self._free_tower)

    @functools.cached_property
    def _free_tower(self) -> Params:
        return untied(image_towers_of(self.model))

    def _embedded(self, texts: Sequence[str]) -> Float[np.ndarray, "K N D"]:
        clip, settings = self.model.clip, self.model.settings

        def embed() -> np.ndarray:
            prepared = prompts.prepare_classes(clip, settings, texts)
            return np.asarray(self._embed(clip.params, self.params, prepared))[: len(texts)]

        return remembered_text(embed, self.model, self.params, texts)

    def network(self, vocabulary: Vocabulary) -> Callable[[np.ndarray], Sequence[Array]]:
        """A function of a batch of windows that the devices share equally. It returns without waiting."""
        if vocabulary.decode not in self._networks:
            split = PartitionSpec("windows")
            function = functools.partial(branch_logits, self.model, vocabulary.decode)
            shared_out = jax.shard_map(
                function, mesh=self._mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
            self._networks[vocabulary.decode] = jax.jit(remembered_trace(shared_out, self.model, vocabulary.decode))
        network, weights, kept = self._networks[vocabulary.decode], self.weights(vocabulary), self.kept
        by_window = NamedSharding(self._mesh, PartitionSpec("windows"))
        return lambda windows: network(weights, jax.device_put(kept(windows) if kept else windows, by_window))


def with_every_derivative(model: ZegOT) -> ZegOT:
    """The same results, with the forward mode that `ott_schur` and cuDNN's attention lack.

    `implicit` also gives the plans of `ott_schur` sooner.
    """
    settings = model.settings
    if settings.mpot.method == "ott_schur":
        settings = dataclasses.replace(settings, mpot=dataclasses.replace(settings.mpot, method="implicit"))
    return ZegOT(attention.with_every_derivative(model.clip), settings, attention.with_every_derivative(model.guide))


def untied(arrays: Any) -> Any:
    """Copies that JAX may move to wherever a caller's other arguments are."""
    return jax.device_put(jax.device_get(arrays))


def remembered_text(embed: Callable[[], np.ndarray], model: ZegOT, params: Params, texts: Sequence[str]) -> np.ndarray:
    """`embed()`, which must give the embeddings of `texts`."""
    if not cache.is_on():
        return embed()

    def saved() -> bytes:
        np.save(buffer := io.BytesIO(), embed())
        return buffer.getvalue()

    tokenizer = model.clip.tokenizer
    tokens = tokenizer.backend_tokenizer.to_str(), tokenizer.special_tokens_map
    context = np.asarray(params.get("context", ())).tolist()
    return np.load(io.BytesIO(cache.remembered(saved, [texts, context, tokens, *_identity(model)])))


def remembered_trace(network: Callable[..., Any], model: ZegOT, decode: bool) -> Callable[..., Any]:
    """`network`, to be jitted. JAX's own cache spares the compiling, but not the tracing, nor the import of OTT."""

    def run(*arguments: Any) -> Any:
        if not cache.is_on() or jax.default_backend() != "cpu":  # JAX refuses to export cuDNN's attention
            return network(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

        def exported() -> bytes:
            of_leaves = jax.jit(lambda *leaves: network(*jax.tree.unflatten(structure, leaves)))
            return bytes(jax.export.export(of_leaves)(*shapes).serialize())

        stored = cache.remembered(exported, [decode, structure, shapes, *_identity(model)])
        return jax.export.deserialize(bytearray(stored)).call(*leaves)

    return run


def _identity(model: ZegOT) -> list[object]:
    clip = model.clip
    weights = clip.fingerprint, float(np.asarray(clip.params["logit_scale"]))  # the fingerprint leaves the scale out
    towers = clip.config.to_dict(), clip.conventions, clip.precision, clip.fused_attention
    devices = [device.device_kind for device in jax.local_devices()]
    guide = model.guide and (model.guide.fingerprint, model.guide.config.to_dict())
    return [model.settings, weights, towers, guide, devices, sorted(jax.config.values.items())]
