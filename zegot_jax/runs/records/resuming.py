"""What a launch asks for, what it may change in a run that has begun, and how the record grows."""

import dataclasses
import logging
from collections.abc import Collection
from typing import Any, Self

from ml_collections import ConfigDict

from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.runs.configs.loading import differences, flatten, load_config, overridden
from zegot_jax.runs.configs.settings import OPEN, OPEN_KEYS, check_config
from zegot_jax.runs.records.history import Launch, is_unchanged
from zegot_jax.runs.records.own_matching import setting_for
from zegot_jax.runs.records.record import IDENTITY, OPERATIONAL, PLACES, RunRecord, with_absolute_paths

_PHOTOS = "photos."  # heads the change of a split's fingerprint
# What one changes to lengthen or to rescue a run.
_ADJUSTABLE = (
    *("total_steps", "optimizer.", "clip.precision"),
    *("mpot.epsilon", "mpot.method", "mpot.tolerance", "mpot.max_iterations"),
    *("data.eval_split", _PHOTOS),
)
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Request:
    """What a launch was asked for. A config is checked here, once, before any work begins.

    Only `load_inputs` changes it: by what a begun run has stored, and by what the data and the machine settle.
    """

    config: ConfigDict
    own: dict[str, Any]  # what the user named in a flag, or set to something else than the bundled config has
    matching: MatchingFunction | None = None

    @classmethod
    def of(cls, config: ConfigDict, given_keys: Collection[str] = (), matching: MatchingFunction | None = None) -> Self:
        """`given_keys` are those that the user set by name."""
        check_config(config)
        if matching is not None:
            config = overridden(config, {"model.matching": setting_for(matching)})
        chosen = {*given_keys, *differences(load_config(config.origin.bundled or "base"), config)} - {*IDENTITY}
        own = {key: value for key, value in flatten(config).items() if key in chosen}
        return cls(with_absolute_paths(config), own, matching)


def outdated_values(stored: RunRecord, request: Request) -> dict[str, Any]:
    """The stored values that differ from the config's although the user set neither: a default has changed."""
    if not _is_same_config(stored.config, request.config):
        return {}
    chosen = (*request.own, *stored.history[-1].overrides, *IDENTITY)
    changed = differences(stored.config, with_stored_choices(request, stored))
    return {key: old for key, (old, _) in changed.items() if key not in chosen}


def continued(stored: RunRecord, request: Request, folder: str) -> ConfigDict:
    """The config to go on with."""
    if kept := outdated_values(stored, request):
        _log.warning(
            "Defaults have changed since %s began, and it keeps its own: %s. A new --workdir gets the new ones.",
            *(folder, ", ".join(f"{key}={value!r}" for key, value in kept.items())),
        )
    return overridden(with_stored_choices(request, stored), kept)


def with_stored_choices(request: Request, stored: RunRecord) -> ConfigDict:
    """What was settled at the first step need not be said again."""
    config, before = request.config, with_absolute_paths(stored.config)
    settled = {"model.readout": before.model.readout} if config.model.readout == "auto" else {}
    values = flatten(config)
    settled |= {key: old for key, old in flatten(before).items() if key in OPEN_KEYS and values[key] == OPEN}
    if request.matching is not None and stored.matching_fingerprint:  # it is known by its plans, and not its name
        settled["model.matching"] = before.model.matching
    if not config.data.value_range:
        settled["data.value_range"] = before.data.value_range
    if config.init_from in ("", before.init_from):
        settled["init_from"] = stored.config.init_from
    return overridden(config, settled)


def _is_same_config(stored: ConfigDict, wanted: ConfigDict) -> bool:
    return stored.name == wanted.name and stored.origin.bundled in ("", wanted.origin.bundled)  # older runs have none


def changed_photos(stored: RunRecord, fingerprints: dict[str, str]) -> dict[str, list[Any]]:
    pairs = {split: [old, fingerprints.get(split, "none")] for split, old in stored.data_fingerprints.items()}
    return {_PHOTOS + split: pair for split, pair in pairs.items() if not is_unchanged(*pair)}


def grown(stored: RunRecord, new: RunRecord, step: int, folder: str) -> RunRecord:
    """The record of a run that stands at `step` and is launched as `new`. Raises if it cannot go on like that."""
    changes = differences(stored.config, new.config) | changed_photos(stored, new.data_fingerprints)
    # The class lists are compared below. Only "all" does more than choose their undrawn classes.
    in_class_list = [
        "data.unseen",
        "data.unseen_outlines",
        *["data.undrawn"] * ("all" not in changes.get("data.undrawn", ())),
    ]
    weighty = {key: change for key, change in changes.items() if key not in (*OPERATIONAL, *PLACES, *in_class_list)}
    _require_permitted(stored, new, weighty, step, folder)
    for key, change in weighty.items():
        _log.warning("Resuming with a change: %s.", _in_words(key, change))

    overrides = new.history[-1].overrides
    if step == new.config.total_steps:  # nothing will be trained, so only a move is worth noting
        changes = {key: change for key, change in changes.items() if key in PLACES and key != "origin.file"}
        if not changes:
            return stored
        moves = {key: now for key, (_, now) in changes.items()}
        new = dataclasses.replace(stored, config=overridden(stored.config, moves), as_stored=None)
        overrides = stored.history[-1].overrides | moves
    launch = Launch.now(step, overrides, changes)
    history = stored.history if launch.merely_resumes(stored.history[-1]) else (*stored.history, launch)
    if step and stored.trained_on and new.trained_on:
        new = dataclasses.replace(new, trained_on=stored.trained_on | new.trained_on)
    return dataclasses.replace(new, history=history)


def _require_permitted(
    stored: RunRecord, new: RunRecord, changes: dict[str, list[Any]], step: int, folder: str
) -> None:
    total_steps, same_config = new.config.total_steps, _is_same_config(stored.config, new.config)
    if step > total_steps:
        raise ZegotError(f"{folder} is at step {step}, past total_steps = {total_steps}. Choose another --workdir.")
    refused = [
        _in_words(key, change) for key, change in changes.items() if not (same_config and key.startswith(_ADJUSTABLE))
    ]
    if stored.classes != new.classes:
        refused.append(f"the class list or its unseen classes differ ({_class_difference(stored, new)})")
    if stored.data_fingerprints and stored.has_unlabelled_photos != new.has_unlabelled_photos:
        refused.append("photos with no labels are used in only one of the two")
    another_run = f"choose another --workdir (--config.init_from={folder} starts from its weights)"
    if refused:
        what = "other settings" if same_config else f"another config, {_origin_of(stored.config)}"
        raise ZegotError(
            f"{folder} holds a run with {what}:{bullet_list(refused)}\nRepeat its settings to resume, or {another_run}."
        )
    if changes and step == total_steps:
        raise ZegotError(
            f"{folder} has reached step {step}, so no step would be trained with these changes:"
            f"{bullet_list([_in_words(key, change) for key, change in changes.items()])}\n"
            f"Raise total_steps, or {another_run}. To score it in another way, use `zegot evaluate`."
        )


def _origin_of(config: ConfigDict) -> str:
    return f"{config.name!r}" + (
        f", from {config.origin.bundled!r}" if config.origin.bundled not in ("", config.name) else ""
    )


def _in_words(key: str, change: list[Any]) -> str:
    if key.startswith(_PHOTOS):
        return f"the {key.removeprefix(_PHOTOS)} data was {change[0]} and is now {change[1]}"
    return f"{key} was {change[0]!r} and is now {change[1]!r}"


def _class_difference(stored: RunRecord, new: RunRecord) -> str:
    fields = {"names": "", "unseen": "", "undrawn": "in being annotated: ", "labelled_unseen": "in having labels: "}
    for field, words in fields.items():
        if differing := set(getattr(stored.classes, field)) ^ set(getattr(new.classes, field)):
            return words + ", ".join(sorted(differing))
    return "in order or wording"
