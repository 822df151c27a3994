"""Several wordings for one class, such as `tv|monitor`. The class takes its best wording's score."""

import logging
from collections.abc import Collection, Iterable, Sequence

from zegot_jax.annotations import typed_names
from zegot_jax.classes import ClassList, readable, wordings_in
from zegot_jax.errors import ZegotError

_log = logging.getLogger(__name__)

ClassEntry = str | Sequence[str]


def parse_classes(entries: Iterable[ClassEntry], known: ClassList | None = None) -> ClassList:
    """An entry is a list of wordings, or a name that holds them. A name in `known` means what it does there."""
    entries = list(entries)
    classes = ClassList.of(_name_of(entry, position) for position, entry in enumerate(entries, start=1))

    def pieces(entry: ClassEntry) -> Sequence[str]:
        if not isinstance(entry, str):
            return entry
        if known is None or (place := known.find(entry)) is None:
            return wordings_in(entry)
        own = known.all_wordings[place]
        return own if len(own) > 1 or len(wordings_in(entry)) > 1 else [entry]

    classes = worded(classes, [pieces(entry) for entry in entries])
    new = [name for name in classes.names if known is None or known.find(name) is None]  # a run has learnt its own
    typed_names.refuse_pasted_code(new)
    warn_about_names(classes, new)
    return classes


def warn_about_names(classes: ClassList, names: Collection[str]) -> None:
    """Of those among `names` that CLIP is unlikely to read as they were meant."""

    def new(doubtful: Iterable[str]) -> list[str]:
        return [name for name in doubtful if name in names]

    if len(names) == 1 and any(map(typed_names.looks_like_a_list, names)):
        _log.warning("%r is a single class. If it is meant as several, list each on its own.", *names)
    if foreign := new(typed_names.foreign_names(classes)):
        _log.warning("CLIP was trained on English, so it may not understand %s. Give English names.", _some(foreign))
    if placeholders := new(typed_names.placeholder_names(classes)):
        _log.warning(
            "These classes describe nothing that CLIP could look for, and will still take pixels: %s. Remove them, or "
            "name what they show.",
            _some(placeholders),
        )


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def with_wordings_of_names(classes: ClassList) -> ClassList:
    """For a data set's classes. One whose reader has chosen its text keeps that."""

    def pieces(name: str, text: str) -> list[str]:
        return [piece for piece in wordings_in(text) if piece and text == readable(name)] or [text]

    further = (own[1:] for own in classes.all_wordings)
    listed = zip(classes.names, classes.texts, further, strict=True)
    return worded(classes, [[*pieces(name, text), *more] for name, text, more in listed])


def names_with_wordings(classes: ClassList) -> list[str]:
    """Names that carry every wording to whoever reads them, such as one that only `data.unseen` gave."""
    return [
        "|".join([name, *(wording for wording in own[1:] if wording not in map(readable, wordings_in(name)))])
        for name, own in zip(classes.names, classes.all_wordings, strict=True)
    ]


def worded(classes: ClassList, given: Sequence[Sequence[str]]) -> ClassList:
    """Checks the wordings, and leaves each with one class: two classes would tie wherever it is the best."""
    wordings = [list(dict.fromkeys(map(readable, own))) for own in given]
    for name, own in zip(classes.names, wordings, strict=True):
        if "" in own:
            raise ZegotError(f"The class {name!r} has an empty wording. Remove the separator that is left over.")
    claims = sorted(
        (rank, len(own), own, wording, place) for place, own in enumerate(wordings) for rank, wording in enumerate(own)
    )
    holders: dict[str, int] = {}
    shared = {}
    for *_, wording, place in claims:
        if holders.setdefault(wording, place) != place:
            shared[wording] = classes.names[holders[wording]]
    kept = [[wording for wording in own if holders[wording] == place] for place, own in enumerate(wordings)]
    for name, own in zip(classes.names, kept, strict=True):
        if not own:
            raise ZegotError(f"Each wording of the class {name!r} belongs to another class. Remove it or reword it.")
    if shared:
        outcomes = "; ".join(f"{wording!r} for {name!r}" for wording, name in shared.items())
        _log.warning("A wording in several classes counts only where it comes earliest: %s.", outcomes)
    return classes.with_wordings(kept)


def _name_of(entry: ClassEntry, position: int) -> str:
    if not isinstance(entry, list | tuple):
        return entry  # type: ignore[return-value]  # ClassList refuses what is not text
    if not entry or not all(isinstance(wording, str) for wording in entry):
        raise ZegotError(f"Class {position} is {entry!r}. Give a name, or a list of one or more wordings as text.")
    return "|".join(entry)
