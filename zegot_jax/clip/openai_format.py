"""OpenAI's own checkpoints, such as `ViT-B-16.pt`: TorchScript archives with their own tensor names."""

import collections
import pickle
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from transformers import CLIPConfig

from zegot_jax.errors import ZegotError

_HEAD_WIDTH = 64  # the same in every OpenAI ViT, and not recorded in the weights
_STORAGE_TYPES = {"HalfStorage": "<f2", "FloatStorage": "<f4", "LongStorage": "<i8", "IntStorage": "<i4"}
_SETTINGS = ("input_resolution", "context_length", "vocab_size")
_RENAMES = (
    (r"^visual\.transformer\.resblocks", "vision_model.encoder.layers"),
    (r"^transformer\.resblocks", "text_model.encoder.layers"),
    (r"^visual\.class_embedding", "vision_model.embeddings.class_embedding"),
    (r"^visual\.conv1", "vision_model.embeddings.patch_embedding"),
    (r"^visual\.positional_embedding", "vision_model.embeddings.position_embedding.weight"),
    (r"^visual\.ln_pre", "vision_model.pre_layrnorm"),
    (r"^visual\.ln_post", "vision_model.post_layernorm"),
    (r"^visual\.proj$", "visual_projection.kernel"),
    (r"^token_embedding", "text_model.embeddings.token_embedding"),
    (r"^positional_embedding", "text_model.embeddings.position_embedding.weight"),
    (r"^ln_final", "text_model.final_layer_norm"),
    (r"^text_projection$", "text_projection.kernel"),
    (r"\.ln_(\d)", r".layer_norm\1"),
    (r"\.attn\.", ".self_attn."),
    (r"\.c_fc", ".fc1"),
    (r"\.c_proj", ".fc2"),
)


class _Module:
    """Stands in for every scripted class: it receives the attributes and has no behaviour."""


class _TensorUnpickler(pickle.Unpickler):
    """Rebuilds tensors and nothing else. `torch.jit.load` would run the program stored in the archive."""

    def __init__(self, archive: zipfile.ZipFile, root: str) -> None:
        super().__init__(archive.open(f"{root}/data.pkl"))
        self._archive, self._root = archive, root

    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "__torch__":
            return _Module
        if module == "torch" and name in _STORAGE_TYPES:
            return _STORAGE_TYPES[name]
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return _tensor
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch.jit._pickle":  # type tags on lists
            return lambda value, *_: value
        raise pickle.UnpicklingError(f"{module}.{name} has no place in a weights file")

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, dtype, key, *_ = pid
        return np.frombuffer(self._archive.read(f"{self._root}/data/{key}"), dtype)


def _tensor(storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any) -> np.ndarray:
    # Unlike as_strided, this constructor checks that the view stays inside the buffer.
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage, offset * size, [stride * size for stride in strides])


def is_torchscript_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/constants.pkl") for name in archive.namelist())


def read_torchscript_archive(path: Path) -> dict[str, np.ndarray]:
    def walk(module: _Module, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in vars(module).items():
            if isinstance(value, np.ndarray):
                yield prefix + name, value
            elif isinstance(value, _Module):
                yield from walk(value, f"{prefix}{name}.")

    with zipfile.ZipFile(path) as archive:
        return dict(walk(_TensorUnpickler(archive, archive.namelist()[0].split("/")[0]).load(), ""))


def has_openai_names(tensors: dict[str, np.ndarray]) -> bool:
    return "visual.conv1.weight" in tensors


def convert(tensors: dict[str, np.ndarray], path: Path) -> tuple[dict[str, np.ndarray], CLIPConfig]:
    """Gives the tensors Hugging Face's names, and reads the architecture off their shapes."""
    if "visual.class_embedding" not in tensors:
        raise ZegotError(f"{path} is not a ViT CLIP. ResNet image towers are not supported; use ViT-B-16.pt.")
    renamed = {}
    for name, tensor in tensors.items():
        if name in _SETTINGS or name.endswith("attn_mask"):
            continue
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        if ".in_proj_" in name:
            for letter, part in zip("qkv", np.array_split(tensor, 3), strict=True):
                renamed[name.replace(".in_proj_", f".{letter}_proj.")] = part
        else:
            renamed[name] = tensor
    try:
        return renamed, _infer_config(renamed)
    except KeyError as error:
        raise ZegotError(f"{path} lacks the tensor {error}. Download the file again.") from None


def _infer_config(tensors: dict[str, np.ndarray]) -> CLIPConfig:
    def tower(prefix: str) -> dict[str, int]:
        inner, width = tensors[f"{prefix}.encoder.layers.0.mlp.fc1.weight"].shape
        layers = {name.split(".")[3] for name in tensors if name.startswith(f"{prefix}.encoder.layers.")}
        return {
            "hidden_size": width,
            "intermediate_size": inner,
            "num_hidden_layers": len(layers),
            "num_attention_heads": max(1, width // _HEAD_WIDTH),
        }

    patch = tensors["vision_model.embeddings.patch_embedding.weight"].shape[-1]
    grid = round((len(tensors["vision_model.embeddings.position_embedding.weight"]) - 1) ** 0.5)
    text = {
        "vocab_size": len(tensors["text_model.embeddings.token_embedding.weight"]),
        "max_position_embeddings": len(tensors["text_model.embeddings.position_embedding.weight"]),
    }
    return CLIPConfig(
        text_config=tower("text_model") | text,
        vision_config=tower("vision_model") | {"patch_size": patch, "image_size": grid * patch},
        projection_dim=tensors["text_projection.kernel"].shape[1],
    )
