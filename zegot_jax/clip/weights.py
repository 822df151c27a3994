"""Reads CLIP weights from every usual file format into Hugging Face's Flax layout, strictly."""

from pathlib import Path
from typing import Any

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import safetensors
from flax import traverse_util
from transformers import CLIPConfig
from transformers.models.clip.modeling_flax_clip import FlaxCLIPModule

from zegot_jax.clip import openai_format
from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.files import read_json

Tensors = dict[str, np.ndarray]
_SAFETENSORS_TYPES: dict[str, Any] = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": jnp.bfloat16, "I64": "<i8"}


def read_tensors(path: Path) -> Tensors:
    """All tensors of a weights file, or of the shards that an index names, under dotted names."""
    if path.name.endswith(".index.json"):
        shards = sorted(set(read_json(path).get("weight_map", {}).values()))
        return {name: tensor for shard in shards for name, tensor in _read_file(path.parent / shard).items()}
    return _read_file(path)


def _read_file(path: Path) -> Tensors:
    try:
        if path.suffix == ".msgpack":
            return traverse_util.flatten_dict(flax.serialization.msgpack_restore(path.read_bytes()), sep=".")
        if path.suffix == ".safetensors":
            return {
                name: np.frombuffer(tensor["data"], _SAFETENSORS_TYPES[tensor["dtype"]]).reshape(tensor["shape"])
                for name, tensor in safetensors.deserialize(path.read_bytes())
            }
        if openai_format.is_torchscript_archive(path):
            return openai_format.read_torchscript_archive(path)
        return _read_with_torch(path)
    except ZegotError:
        raise
    except Exception as error:  # each of the four parsers has error types of its own
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ZegotError(f"Cannot read CLIP weights from {path} ({cause}). Download the file again.") from error


def _read_with_torch(path: Path) -> Tensors:
    try:
        import torch
    except ImportError:
        raise ZegotError(
            f"Reading {path} needs PyTorch. Run `pip install torch`, or use model.safetensors or flax_model.msgpack."
        ) from None
    state = torch.load(path, map_location="cpu", weights_only=True)
    return {name: tensor.detach().float().numpy() for name, tensor in state.items()}


def parameter_shapes(config: CLIPConfig) -> Params:
    """The tree of shapes that Hugging Face's Flax module expects, found without allocating."""
    size = config.vision_config.image_size

    def initialise() -> Params:
        ids = jnp.zeros((1, 2), jnp.int32)
        return FlaxCLIPModule(config).init(jax.random.key(0), ids, jnp.zeros((1, size, size, 3)), ids + 1, ids)

    return jax.eval_shape(initialise)["params"]


def to_flax_params(tensors: Tensors, config: CLIPConfig, path: Path) -> Params:
    """Takes Flax or PyTorch names. Any missing, surplus, misshapen or non-finite tensor is an error."""
    unused = {name: tensor for name, tensor in tensors.items() if not name.endswith("position_ids")}
    params, problems = {}, []
    for name, expected in traverse_util.flatten_dict(parameter_shapes(config), sep=".").items():
        stem, _, leaf = name.rpartition(".")
        stored_name = name if name in unused or leaf not in ("kernel", "scale", "embedding") else f"{stem}.weight"
        if stored_name not in unused:
            problems.append(f"{stem + '.weight / ' if stored_name != name else ''}{name} is missing")
            continue
        tensor = np.asarray(unused.pop(stored_name), np.float32)
        if leaf == "kernel" and stored_name != name:
            tensor = tensor.transpose(2, 3, 1, 0) if tensor.ndim == 4 else tensor.T
        if tensor.shape != expected.shape:
            problems.append(f"{stored_name} has shape {tensor.shape}, and the config needs {expected.shape}")
        elif not np.isfinite(tensor).all():
            problems.append(f"{stored_name} holds NaN or infinity")
        params[name] = np.asarray(tensor, order="C")
    problems += [f"{name} is not part of this model" for name in unused]
    if problems:
        raise ZegotError(
            f"{path} does not fit its CLIP config. Use weights and a config.json of the same model:"
            + bullet_list(problems, limit=10)
        )
    return traverse_util.unflatten_dict(params, sep=".")
