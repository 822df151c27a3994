"""Which photos and classes are scored, when the user's folder is not the one that the model was trained on."""

import dataclasses
import logging

from zegot_jax.annotations import reading
from zegot_jax.classes import ClassList
from zegot_jax.data.prepared import PreparedData, prepare
from zegot_jax.datasets.listing import data_root
from zegot_jax.datasets.settings import UNLABELLED_SPLIT, WHOLE_FOLDER, DataSettings
from zegot_jax.inference.scoring.protocol import is_benchmark, left_out_of
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.records.history import fingerprint_of, is_unchanged
from zegot_jax.runs.records.record import RunRecord

_log = logging.getLogger(__name__)


def prepared_for_scoring(settings: DataSettings, record: RunRecord | None) -> PreparedData:
    """For a caller who has named no split. Its `settings.eval_split` is the one to score.

    A val split that we make serves the run that was trained on the rest. Any other model is scored on the folder's own
    val or test split, or else on all of it.
    """
    own = data_settings(record.config) if record and record.config.data.name == "custom" else None
    root = data_root(settings)
    if settings.name != "custom" or not root.is_dir() or (own and own.root and data_root(own) == root):
        return prepare(settings)
    splits = reading.find(dataclasses.replace(settings, val_share=0)).splits
    if settings.eval_split in (*splits, WHOLE_FOLDER):
        return prepare(settings)
    if record and own and _may_have_moved(record, len(splits.get("train", ()))):
        data, stored = prepare(settings), record.data_fingerprints
        made = [split for split in ("train", "val") if split in stored]
        if all(split in data.splits and is_unchanged(stored[split], fingerprint_of(data, split)) for split in made):
            return data
    split = next((name for name in ("val", "test") if name in splits), WHOLE_FOLDER)
    scored = f"all its {sum(len(splits[name]) for name in splits if name != UNLABELLED_SPLIT):,} photos are"
    scored = scored if split == WHOLE_FOLDER else f"its {split} split is"
    _log.info("%s has no %s split, so %s scored.", root, settings.eval_split, scored)
    return prepare(dataclasses.replace(settings, eval_split=split))


def _may_have_moved(record: RunRecord, photos: int) -> bool:
    """Whether the run's own data had as many photos to divide. The first releases stored no counts."""
    stored = [record.data_fingerprints.get(split) for split in ("train", "val")]
    counts = [int(one.split()[0].replace(",", "")) for one in stored if one]
    return len(counts) < 2 or sum(counts) == photos


def with_classes_of_run(data: PreparedData, record: RunRecord) -> PreparedData:
    """Adds the run's classes that an export does not list, so that the model can still make those mistakes.

    That is for an export with classes in common with the run. A benchmark keeps its own list, and so does an export
    that tests a benchmark's run on further classes.
    """
    own, listed = record.classes, data.classes
    if data.name != "custom" or listed.names == own.names:
        return data
    places = {name: own.find_by_any_wording(name) for name in listed.names}
    things = [index for index in range(len(listed)) if index != listed.background]
    is_known = [places[listed.names[k]] is not None for k in things if any(n[1 + k] for n in data.pixels.values())]
    if not any(is_known) or (is_benchmark(record.config.data.name) and not all(is_known)):
        return data
    # A name that only `data.unseen` brought into the list is no less annotated than it was in the run.
    listed = listed.with_roles({name: own.roles[place] for name, place in places.items() if place is not None})
    if not (missing := left_out_of(listed, own)):
        return data.with_classes(listed)
    added = own.take(missing)
    _log.warning(
        "The data does not list %s. The model still chooses among all its classes, and one of those scores 0 if it is "
        "predicted.",
        ", ".join(added.names),
    )
    joined = ClassList(listed.names + added.names, (), listed.roles + added.roles)
    return data.with_classes(joined.with_wordings(listed.all_wordings + added.all_wordings))
