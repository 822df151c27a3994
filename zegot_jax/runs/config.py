"""Loading configs and overriding their keys."""

import ast
import os
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.errors import ZegotError, did_you_mean

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the configs inside the package; a checkout has them beside it.
_BUNDLED = _PACKAGE / "_configs" if (_PACKAGE / "_configs").is_dir() else _PACKAGE.parent / "configs"
_NUMBER_OR_RANGE = int | str
_ITEM_TYPES = {
    "data.unseen": str,
    "data.scale_range": float,
    "data.bands": int,
    "data.mask_values": _NUMBER_OR_RANGE,
    "data.void_values": _NUMBER_OR_RANGE,
    "model.templates": str,
}


def load_config(source: str | os.PathLike[str]) -> ConfigDict:
    """Loads a bundled config by name, such as `voc`, or a Python file that defines `get_config()`."""
    bundled = {path.stem: path for path in sorted(_BUNDLED.glob("*.py"))}
    path = bundled.get(os.fspath(source), Path(source))
    if not path.is_file() or path.suffix != ".py":
        names = [name for name in bundled if name != "base"]
        raise ZegotError(
            f"There is no config {os.fspath(source)!r}. Give a .py file, or one of {', '.join(names)}."
            + did_you_mean(path.stem, names)
        )
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except Exception as error:  # the user's own code
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise ZegotError(f"The config {path} failed in, or does not define, get_config(). {cause}") from error
    if not isinstance(config, ConfigDict):
        raise ZegotError(f"get_config() in {path} returned {type(config).__name__}. It must return the config.")
    if path != bundled["base"]:
        config = from_dict(config.to_dict())
        if not config.name or config.name in bundled:
            config.name = path.stem
    return config


def flatten(values: Mapping[str, Any] | ConfigDict, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping | ConfigDict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def from_dict(values: Mapping[str, Any]) -> ConfigDict:
    """Keys that are absent, such as those added since a run was stored, keep their defaults."""
    return overridden(load_config("base"), flatten(values))


def overridden(config: ConfigDict, changes: Mapping[str, Any]) -> ConfigDict:
    """A copy with dotted keys changed. Text is parsed as the key's type."""
    current = flatten(config)
    changed = ConfigDict(config.to_dict()).lock()
    for key, value in changes.items():
        if key not in current:
            same_leaf = [known for known in current if known.rpartition(".")[2] == key.rpartition(".")[2]]
            hint = f" Did you mean {same_leaf[0]!r}?" if same_leaf else did_you_mean(key, current)
            raise ZegotError(f"The config has no key {key!r}.{hint} All keys are in {_BUNDLED / 'base.py'}.")
        kind = type(current[key])
        try:
            parsed = _sequence(value, _ITEM_TYPES[key]) if key in _ITEM_TYPES else _scalar(value, kind)
        except (ValueError, TypeError, SyntaxError):
            wanted = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}
            raise ZegotError(f"{key} must be {wanted.get(kind, 'a comma-separated list')}, not {value!r}.") from None
        changed.update_from_flattened_dict({key: parsed})
    return changed


def _scalar(value: Any, kind: Any) -> Any:
    if kind == _NUMBER_OR_RANGE:
        is_range = isinstance(value, str) and re.fullmatch(r"-?\d+(\s*[-|]\s*-?\d+)+", value)
        return value if is_range else _scalar(value, int)
    if isinstance(value, str) and kind is not str:
        return bool(("false", "true", "0", "1").index(value.lower()) % 2) if kind is bool else kind(value)
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    raise TypeError


def _sequence(value: Any, kind: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        text = value.strip()
        if text.startswith(("(", "[")):
            value = ast.literal_eval(text)
            value = value if isinstance(value, tuple | list) else [value]
        else:
            value = [item.strip() for item in text.split(",") if item.strip()]
    return tuple(_scalar(item, kind) for item in value)
