"""Puts a loaded CLIP on the devices, once and in its own precision."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.precision import Hardware
from zegot_jax.clip.towers.attention import fused_attention_works


def in_precision(params: Params, precision: str) -> Params:
    """The matrices in the towers' precision. Embeddings, norms and biases feed the float32 residual stream."""

    def cast(path: tuple[Any, ...], leaf: Any) -> Any:
        return leaf.astype(jnp.dtype(precision), copy=False) if path[-1].key == "kernel" else leaf

    return jax.tree.map_with_path(cast, params)


def on_local_devices(tree: Any) -> Any:
    return jax.device_put(tree, NamedSharding(Mesh(np.array(jax.local_devices()), ("devices",)), PartitionSpec()))


def placed(clip: Clip, fused_attention: bool = True) -> Clip:
    """Training and inference share the result's arrays. Drop `clip`, and no other copy is left."""
    vision = clip.config.vision_config
    heads = vision.num_attention_heads
    has_fused = clip.precision == "bfloat16" and Hardware.here().capability is not None
    return dataclasses.replace(
        clip,
        params=on_local_devices(in_precision(clip.params, clip.precision)),
        fused_attention=fused_attention and has_fused and fused_attention_works(heads, vision.hidden_size // heads),
        file_fingerprint=clip.fingerprint,
    )
