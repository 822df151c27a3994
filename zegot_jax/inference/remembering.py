"""The two things that `zegot predict` keeps for its next launch: the classes' text, and the traced network."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from zegot_jax import cache
from zegot_jax.clip.model import Params
from zegot_jax.model.zegot import ZegOT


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
