"""Trees of arrays as flat, named, checksummed dictionaries: the form in which they are stored."""

import hashlib
from typing import Any

import jax
import numpy as np

from zegot_jax.errors import ZegotError, bullet_list

Arrays = dict[str, np.ndarray]


def dotted(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def to_arrays(tree: Any) -> Arrays:
    return {dotted(path): np.asarray(leaf, order="C") for path, leaf in jax.tree.leaves_with_path(tree)}


def subtree(arrays: Arrays, key: str) -> Arrays:
    return {name.removeprefix(f"{key}."): array for name, array in arrays.items() if name.startswith(f"{key}.")}


def from_arrays(arrays: Arrays, target: Any, origin: object) -> Any:
    """Fills the structure of `target`. Names and shapes must agree exactly."""
    wanted = {dotted(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(target)}
    found = {name: array.shape for name, array in arrays.items()}
    problems = [
        f"{name}: stored {found.get(name, 'nothing')}, needed {wanted.get(name, 'nothing')}"
        for name in sorted(wanted | found)
        if wanted.get(name) != found.get(name)
    ]
    if problems:
        raise ZegotError(
            f"The weights in {origin} do not fit this model. Use the model settings that they were trained with:"
            + bullet_list(problems, limit=6)
        )
    return jax.tree.map_with_path(lambda path, _: arrays[dotted(path)], target)


def checksum(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.digest()
