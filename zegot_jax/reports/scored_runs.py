"""The results that a table is made of: reading them, and joining those that differ only in their seed."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json, require_format
from zegot_jax.inference.scoring.data_set import FORMAT_VERSION
from zegot_jax.inference.scoring.provenance import provenance_of_run
from zegot_jax.reports.tables import Cell, listed
from zegot_jax.runs.locations import local_folder
from zegot_jax.runs.records.history import is_unchanged
from zegot_jax.runs.records.own_matching import is_same_matching
from zegot_jax.runs.records.record import FILE_NAME, RunRecord
from zegot_jax.runs.state.logs import read_metrics
from zegot_jax.runs.urls import Location, url_of

# What a setting's 0 stands for, where no number can be shown in its place.
_ZERO_MEANS = {
    "model.logit_scale": "CLIP's own",
    "model.guide_size": "as CLIP, no head",
    "data.photo_scale": "fit to the crop",
    "optimizer.restart_at": "never",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    name: str
    result: dict[str, Any]  # empty if it has not been scored yet
    model: dict[str, Any]  # as `provenance` gives it; empty if that is not known
    lines: list[dict[str, Any]]  # of its training's log

    @classmethod
    def read(cls, place: Location) -> Self:
        """`place` is a run, or the file of one result.

        Only `eval.json` is sure to be of the run whose folder it is in. Any other file has to say what it is of.
        """
        name, is_file = url_of(place) or str(place), not url_of(place) and Path(place).is_file()
        file = Path(place) if is_file else local_folder(place) / "eval.json"
        record = RunRecord.read(file.parent) if not is_file or _is_in_a_run(file) else None
        result = _read_result(file) if file.exists() else {}
        model = result.get("model", {})
        if not (record and _is_of(record, result, file)):
            return cls(name, result, model, [])
        if not model and file.name == "eval.json":
            model = _from_record(record, result)
        return cls(name, result, model, read_metrics(file.parent))


Rows = Mapping[str, Sequence[Run]]  # under each title, runs that differ only in their seed
Columns = Mapping[str, Sequence[Cell]]


def _is_in_a_run(file: Path) -> bool:
    return file.name.startswith("eval") and file.with_name(FILE_NAME).exists()


def _is_of(record: RunRecord, result: Mapping[str, Any], file: Path) -> bool:
    """Whether nothing in the result says that it is of another model."""
    if not (model := result.get("model")):
        return not result or "step" in result
    own, changed = provenance_of_run(record), {*result.get("overrides", ()), "clip.precision", "data.photo_scale"}
    is_alike = all(model["settings"].get(key) == value for key, value in own["settings"].items() if key not in changed)
    return model.get("seed") == own.get("seed") and (is_alike or file.name == "eval.json")  # that may have resumed


def _read_result(file: Path) -> dict[str, Any]:
    result = read_json(file)
    if not (isinstance(result, dict) and {"per_class", "unseen", "images", "pixels"} <= result.keys()):
        raise ZegotError(f"{file} is not the result of an evaluation. Give a run's folder, or a file like eval.json.")
    require_format(result, FORMAT_VERSION, file)
    return result


def _from_record(record: RunRecord, result: Mapping[str, Any]) -> dict[str, Any]:
    """For a run that has no scores yet, or whose result is from before 0.6.0."""
    model = provenance_of_run(dataclasses.replace(record, step=result.get("step")))
    precision = re.search(r"; CLIP .* in (b?float\d+)", result.get("protocol", ""))  # the config may say "auto"
    model["settings"]["clip.precision"] = precision[1] if precision else None
    return model


def by_seed(runs: Sequence[Run]) -> tuple[Rows, Columns]:
    """Joins the runs that differ only in their seed. Also gives a column for each setting in which the rows differ."""
    settings = _settings_of(runs)
    groups: list[list[Run]] = []

    def is_further_seed(run: Run, group: Sequence[Run]) -> bool:
        seeds = [one.model.get("seed") for one in (*group, run)]
        return None not in seeds and seeds[-1] not in seeds[:-1] and settings[group[0]] == settings[run]

    for run in runs:
        if group := next((group for group in groups if is_further_seed(run, group)), None):
            group.append(run)
        else:
            groups.append([run])
    columns = {"seeds": [_as_cell([run.model["seed"] for run in own if "seed" in run.model] or None) for own in groups]}
    for key in dict.fromkeys(key for own in settings.values() for key in own):
        given = [settings[group[0]].get(key) for group in groups]
        used = [next(filter(None, (run.model.get("used", {}).get(key) for run in own)), None) for own in groups]
        if _differ(given) or _differ(used):
            words = (_ZERO_MEANS.get(key, value) if value == 0 else value for value in given)
            columns[key] = [_as_cell(value or otherwise) for value, otherwise in zip(used, words, strict=True)]
    if columns.get("scored at step") == columns.get("total_steps"):
        columns.pop("scored at step", None)
    return dict(zip(_titles(groups), groups, strict=True)), columns


def _differ(values: Sequence[Any]) -> bool:
    known = [value for value in values if value is not None]
    return any(value != known[0] for value in known)


def _as_cell(value: Any) -> Cell:
    if isinstance(value, list):
        return value[0] if len(value) == 1 else listed(list(map(str, value))) or "none"
    return ("yes" if value else "no") if isinstance(value, bool) else "none" if value == "" else value


def _settings_of(runs: Sequence[Run]) -> dict[Run, dict[str, Any]]:
    """All that can change a score, apart from the seed. Towers, photos and functions go by their fingerprints."""
    settings: dict[Run, dict[str, Any]] = {run: {} for run in runs}
    models = {run: run.model for run in runs if run.model}
    towers: dict[str, str] = {}
    functions: dict[str, list[Sequence[float]]] = {}
    for run, model in models.items():
        own = settings[run] = model["settings"] | {"refined": "refined by PAMR" in run.result.get("protocol", "")}
        own |= {key: value for key, value in run.result.get("overrides", {}).items() if key in own}
        for role in ("CLIP", "guide"):
            name, fingerprint = model["towers"].get(role, ("", ""))
            own[role] = fingerprint and towers.setdefault(fingerprint, f"{name} ({fingerprint[:8]})")
        if "step" in model:
            own["scored at step"] = model["step"] if run.result else None
            own["changed on the way"] = "; ".join(model["changes"])
        if plans := model.get("matching_fingerprint"):  # two functions can have one name
            known = functions.setdefault(own["model.matching"], [])
            known.append(plans)
            version = next(place for place, other in enumerate(known) if is_same_matching(plans, other))
            own["model.matching"] += f" (version {version + 1})" * bool(version)
    data = {run: model["data"] for run, model in models.items() if "data" in model}
    for split in ("train", "unlabelled") if all(data.values()) else ():  # the first releases stored none
        stored = {run: fingerprints.get(split, "none") for run, fingerprints in data.items()}
        for run, one in stored.items():  # an earlier format's is the first part of today's
            fuller = {other for other in stored.values() if is_unchanged(one, other)} - {one}
            settings[run][f"{split} data"] = fuller.pop() if len(fuller) == 1 else one
    return settings


def _titles(groups: Sequence[Sequence[Run]]) -> list[str]:
    """What the names of a row's runs have in common, unless that fits another row too."""
    names = [[run.name for run in group] for group in groups]
    stems = [own[0] if len(own) == 1 else _common_start(own) + "*" for own in names]
    return [
        stem
        if len(own) == 1 or sum(name.startswith(stem[:-1]) for row in names for name in row) == len(own)
        else ", ".join(own)
        for stem, own in zip(stems, names, strict=True)
    ]


def _common_start(names: Sequence[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def renamed(rows: Rows, names: Sequence[str]) -> Rows:
    if not len(rows) == len(names) == len(set(names)):
        raise ZegotError(
            f"--names has {len(set(names))} different name(s), and the table has {len(rows)} row(s): "
            f"{'; '.join(rows)}. Give one for each row, in that order."
        )
    return dict(zip(names, rows.values(), strict=True))
