"""Trees of arrays as flat, named, checksummed dictionaries: the form in which they are stored."""

import hashlib
from typing import Any

import jax
import numpy as np

from zegot_jax.errors import ZegotError, bullet_list

Arrays = dict[str, np.ndarray]


def dotted(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: Any) -> dict[str, Any]:
    return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def shaped_as(target: Any, leaves: dict[str, Any]) -> Any:
    """The inverse of `named_leaves`."""
    return jax.tree.map_with_path(lambda path, _: leaves[dotted(path)], target)


def to_arrays(tree: Any) -> Arrays:
    return {name: np.asarray(leaf, order="C") for name, leaf in named_leaves(tree).items()}


def subtree(arrays: Arrays, key: str) -> Arrays:
    return {name.removeprefix(f"{key}."): array for name, array in arrays.items() if name.startswith(f"{key}.")}


def misfits(tree: Any, target: Any, verb: str) -> list[str]:
    """A line for each leaf that only one of the two has, or whose shapes differ."""
    found, wanted = ({name: np.shape(leaf) for name, leaf in named_leaves(one).items()} for one in (tree, target))
    return [
        f"{name}: {verb} {found.get(name, 'nothing')}, needed {wanted.get(name, 'nothing')}"
        for name in sorted(wanted | found)
        if wanted.get(name) != found.get(name)
    ]


def from_arrays(arrays: Arrays, target: Any, origin: object) -> Any:
    """Fills the structure of `target`. Names and shapes must agree exactly."""
    if problems := misfits(arrays, target, "stored"):
        raise ZegotError(
            f"The weights in {origin} do not fit this model. Use the model settings that they were trained with:"
            + bullet_list(problems, limit=6)
        )
    return shaped_as(target, arrays)


def checksum(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.digest()
