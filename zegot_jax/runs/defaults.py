"""A stored run keeps the defaults that it began with."""

from collections.abc import Collection
from typing import Any

from ml_collections import ConfigDict

from zegot_jax.runs.config import bundled_names, flatten, load_config

# What a run without a record of its defaults began with: these configs' `literal` variants.
_HAVE_LITERAL = ("demo", "voc", "context", "coco_stuff", "custom")


def present_defaults(config: ConfigDict) -> dict[str, Any]:
    """The values of the bundled config that `config` is, or most likely starts from."""
    return flatten(load_config(_bundled_origin(config)))


def first_defaults(config: ConfigDict) -> dict[str, Any]:
    """The same, for a run in format 1."""
    origin = _bundled_origin(config)
    return flatten(load_config(f"{origin}:literal" if origin in _HAVE_LITERAL else origin))


def outdated_values(
    stored: ConfigDict, began_with: dict[str, Any], wanted: ConfigDict, given_keys: Collection[str]
) -> dict[str, Any]:
    """The stored values that differ from the wanted ones only because a default has changed since."""
    before, after, defaults = flatten(stored), flatten(wanted), present_defaults(wanted)
    return {
        key: value
        for key, value in before.items()
        if key not in ("name", *given_keys) and began_with[key] == value != after[key] == defaults[key]
    }


def _bundled_origin(config: ConfigDict) -> str:
    if config.name in bundled_names():
        return config.name
    if config.data.name not in bundled_names():
        return "base"
    if config.name.endswith("_otseg_recipe"):
        return f"otseg_recipe:{config.data.name}"
    return f"otseg:{config.data.name}" if config.loss.form == "otseg" else config.data.name
