"""Reads CLIP weights from every usual file format into Hugging Face's Flax layout, strictly.

A TorchScript archive, such as OpenAI's `ViT-B-16.pt`, is read without PyTorch.
"""

import collections
import copy
import mmap
import pickle
import re
import zipfile
from collections.abc import Iterator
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

from zegot_jax.clip.files import layout
from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.files import refuse_lfs_pointer
from zegot_jax.installation import install_torch

_STORAGE_TYPES = {"HalfStorage": "<f2", "FloatStorage": "<f4", "LongStorage": "<i8", "IntStorage": "<i4"}
Tensors = dict[str, np.ndarray]
_ALIGNMENT = 64  # bytes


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


def is_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/constants.pkl") for name in archive.namelist())


def read_archive(path: Path) -> dict[str, np.ndarray]:
    def walk(module: _Module, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in vars(module).items():
            if isinstance(value, np.ndarray):
                yield prefix + name, value
            elif isinstance(value, _Module):
                yield from walk(value, f"{prefix}{name}.")

    with zipfile.ZipFile(path) as archive:
        return dict(walk(_TensorUnpickler(archive, archive.namelist()[0].split("/")[0]).load(), ""))


def read_tensors(path: Path) -> Tensors:
    """All tensors of a weights file, or of the shards that an index names, under dotted names.

    Files are mapped and not read whole, which would double the memory that a large model needs.
    """
    files = [path.parent / shard for shard in layout.shard_names(path)] or [path]
    return {name: tensor for file in files for name, tensor in _read_file(file).items()}


def _read_file(path: Path) -> Tensors:
    refuse_lfs_pointer(path)
    try:
        if path.suffix == ".msgpack":
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                tree = flax.serialization.msgpack_restore(content)  # type: ignore[arg-type]
                return traverse_util.flatten_dict(tree, sep=".")
        if path.suffix == ".safetensors":
            with safetensors.safe_open(path, "numpy") as stored:
                return {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        if is_archive(path):
            return read_archive(path)
        return _read_with_torch(path)
    except ZegotError:
        raise
    except Exception as error:  # each of the four parsers has error types of its own
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ZegotError(f"Cannot read weights from {path} ({cause}). Download the file again.") from error


def _read_with_torch(path: Path) -> Tensors:
    """Of a training checkpoint, only the model is read. Its names then begin with `state_dict.`."""
    advice = f"{install_torch()}, or use the model's .safetensors or .msgpack file."
    try:
        import torch
    except ImportError:
        raise ZegotError(f"Reading {path} needs PyTorch. {advice}") from None
    if not layout.is_safe_torch(torch.__version__):
        raise ZegotError(
            f"{path} was not opened: a weights file can make PyTorch {torch.__version__} run code "
            f"(CVE-2026-24747). {advice}"
        )

    def to_numpy(tensor: Any) -> np.ndarray:
        if tensor.dtype == torch.bfloat16:
            return tensor.detach().view(torch.int16).numpy().view(jnp.bfloat16)
        return tensor.detach().numpy()

    # Checkpoints often hold a NumPy number, such as a score or a learning rate. NumPy 1 had another name for its maker.
    make_number = np.float64().__reduce__()[0]
    number_types = [type(np.dtype(code)) for code in ("f8", "f4", "i8")]
    harmless = [make_number, (make_number, "numpy.core.multiarray.scalar"), np.dtype, *number_types]
    try:
        with torch.serialization.safe_globals(harmless):
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        if culprit := re.search(r"GLOBAL (\S+)", str(error)):
            raise ZegotError(
                f"{path} holds a Python object, {culprit[1]}, and reading such objects can run code. If you trust the "
                "file, load it in PyTorch and save its state dict alone."
            ) from error
        raise
    prefix, state = ("state_dict.", state["state_dict"]) if "state_dict" in state else ("", state)
    if others := [name for name, value in state.items() if not torch.is_tensor(value)]:
        raise ZegotError(
            f"{path} is neither a state dict nor a checkpoint with one under 'state_dict': it holds "
            f"{', '.join(map(repr, others[:5]))}. Save the model's state dict alone."
        )
    return {prefix + name: to_numpy(tensor) for name, tensor in state.items()}


def parameter_shapes(config: CLIPConfig) -> Params:
    """The tree of shapes that Hugging Face's Flax module expects, found without allocating."""
    size, shallow = config.vision_config.image_size, copy.deepcopy(config)
    shallow.vision_config.num_hidden_layers = shallow.text_config.num_hidden_layers = 1  # all blocks are alike

    def initialise() -> Params:
        ids = jnp.zeros((1, 2), jnp.int32)
        return FlaxCLIPModule(shallow).init(jax.random.key(0), ids, jnp.zeros((1, size, size, 3)), ids + 1, ids)

    shapes = jax.eval_shape(initialise)["params"]
    for name, tower in (("vision_model", config.vision_config), ("text_model", config.text_config)):
        encoder = shapes[name]["encoder"]
        encoder["layers"] = dict.fromkeys(sorted(map(str, range(tower.num_hidden_layers))), encoder["layers"]["0"])
    return shapes


def _aligned_copy(tensor: np.ndarray) -> np.ndarray:
    """In float32, at an address where JAX on a CPU takes the array as it is, and makes no copy of its own."""
    room = np.empty(4 * tensor.size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    aligned = room[start : start + 4 * tensor.size].view(np.float32).reshape(tensor.shape)
    aligned[...] = tensor
    return aligned


def to_flax_params(tensors: Tensors, config: CLIPConfig, path: Path) -> Params:
    return fitted(tensors, parameter_shapes(config), path)


def fitted(tensors: Tensors, shapes: Params, path: Path) -> Params:
    """Takes Flax or PyTorch names. Any missing, surplus, misshapen or non-finite tensor is an error.

    Empties `tensors`, so that each is freed as soon as its float32 copy exists.
    """
    unused = {name: tensor for name, tensor in tensors.items() if not name.endswith("position_ids")}
    tensors.clear()
    params, problems = {}, []
    for name, expected in traverse_util.flatten_dict(shapes, sep=".").items():
        stem, _, leaf = name.rpartition(".")
        stored_name = name if name in unused or leaf not in ("kernel", "scale", "embedding") else f"{stem}.weight"
        if stored_name not in unused:
            problems.append(f"{stem + '.weight / ' if stored_name != name else ''}{name} is missing")
            continue
        tensor = np.asarray(unused.pop(stored_name))
        if leaf == "kernel" and stored_name != name:
            tensor = tensor.transpose(2, 3, 1, 0) if tensor.ndim == 4 else tensor.T
        tensor = _aligned_copy(tensor)  # a copy, since a mapped file may be overwritten later
        if tensor.shape != expected.shape:
            problems.append(f"{stored_name} has shape {tensor.shape}, and the config needs {expected.shape}")
        elif not np.isfinite(tensor).all():
            problems.append(f"{stored_name} holds NaN or infinity")
        params[name] = tensor
    problems += [f"{name} is not part of this model" for name in unused]
    if problems:
        raise ZegotError(
            f"{path} does not fit its config. Use weights and a config of the same model:"
            + bullet_list(problems, limit=10)
        )
    return traverse_util.unflatten_dict(params, sep=".")
