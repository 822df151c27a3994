"""Brings what earlier releases stored up to today's formats, in memory."""

import re
from typing import Any

from zegot_jax.runs.configs.loading import bundled_names, flatten, from_dict, load_config
from zegot_jax.runs.state.arrays import Arrays

_NOT_SETTINGS = ("format_version", "classes", "clip_fingerprint", "clip_conventions", "defaults")
_HAVE_LITERAL = ("demo", "voc", "context", "coco_stuff", "custom")
# Format 2 guessed its defaults by name, so these can look like the user's own choice.
_RECIPE_OF_FORMAT_2 = {"optimizer.text_rate_factor": 0.1, "optimizer.text_pull": 100.0}


def record_of_format_6(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 5 had no user's matching and no weights from elsewhere. Only its fingerprints counted the photos."""
    if stored["format_version"] >= 6:
        return stored
    stored = _record_of_format_5(stored)
    count = re.match(r"[\d,]+", stored["data_fingerprints"].get("train", ""))
    photos = int(count[0].replace(",", "")) if count else 0
    return stored | {"matching_fingerprint": [], "trained_elsewhere": False, "labelled_photos": photos}


def _record_of_format_5(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 4 did not say which photos a run was trained on, or held out."""
    if stored["format_version"] >= 5:
        return stored
    return _record_of_format_4(stored) | {"trained_on": None, "held_out": None}


def _record_of_format_4(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 3 stored only the place of a warm start's source, where other weights may lie by now."""
    if stored["format_version"] >= 4:
        return stored
    unknown_source: dict[str, Any] = {}
    warm_starts = [unknown_source] if stored.get("init_from") else []
    return _record_of_format_3(stored) | {"lenders": warm_starts, "guide_fingerprint": ""}


def _record_of_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 2 stored the defaults that a run began with, in place of a history. Format 1 stored neither."""
    if stored["format_version"] >= 3:
        return stored
    settings = {key: value for key, value in stored.items() if key not in _NOT_SETTINGS}
    config = from_dict(settings)
    began_with = from_dict(stored["defaults"]) if stored["format_version"] == 2 else _guessed_defaults(settings)
    values, defaults = flatten(config), flatten(began_with)
    overrides = {key: values[key] for key in flatten(settings) if key != "name" and values[key] != defaults[key]}
    if stored["format_version"] == 2:
        overrides = dict(item for item in overrides.items() if item not in _RECIPE_OF_FORMAT_2.items())
    first_launch = {"step": 0, "overrides": overrides, "changes": {}, "versions": {}, "devices": ""}
    kept = {key: value for key, value in stored.items() if key != "defaults"}
    return {"clip_conventions": {}, **kept, "data_fingerprints": {}, "history": [first_launch]}


def _guessed_defaults(settings: dict[str, Any]) -> Any:
    """By the run's name, or else its data's. The `literal` variants are format 1's configs, but for the solver."""
    origin = next((name for name in (settings["name"], settings["data"]["name"]) if name in bundled_names()), "base")
    config = load_config(f"{origin}:literal" if origin in _HAVE_LITERAL else origin)
    config.mpot.method = "implicit"
    return config


def checkpoint_of_format_3(stored: Arrays, version: int, untrained: Arrays) -> Arrays:
    """Format 2 kept the search's moments beside the teacher, and had another name for its weights."""

    def renamed(name: str) -> str:
        return re.sub(r"^own_cosines\.", "teacher.moments.", re.sub(r"^teacher\.finder\.", "teacher.search.", name))

    return {renamed(name): array for name, array in _checkpoint_of_format_2(stored, version, untrained).items()}


def _checkpoint_of_format_2(stored: Arrays, version: int, untrained: Arrays) -> Arrays:
    """Format 1 had AdamW's moments in place of the optimiser's state, and drew the anchor again at each launch."""
    if version >= 2:
        return stored
    arrays = {name: array for name, array in stored.items() if not name.startswith("moments.")}
    for name, fresh in untrained.items():
        moment = re.fullmatch(r"opt_state\..*\.(mu|nu)\.zegot\.(.+)", name)
        if name.startswith("anchor."):
            arrays[name] = fresh
        elif name.startswith("opt_state.") and name.endswith(".count"):
            arrays[name] = stored["step"]
        elif moment and (old_name := f"moments.{moment[1]}.{moment[2]}") in stored:
            arrays[name] = stored[old_name]
    return arrays
