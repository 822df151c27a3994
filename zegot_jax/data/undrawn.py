"""Which unseen classes lack outlines, and where training has to look for them."""

import logging
from collections.abc import Sequence

from zegot_jax.annotations.wordings import warn_about_names
from zegot_jax.classes import UNDRAWN, VOID, ClassList, Role, wordings_in_a_list
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.errors import ZegotError, require_choice

_log = logging.getLogger(__name__)


def with_unseen(listed: ClassList, train_pixels: Sequence[int] | None, settings: DataSettings) -> ClassList:
    """`train_pixels` is the count of void and then of each listed class. A benchmark's list takes no new names."""
    require_choice("data.undrawn", settings.undrawn, ("unlisted", "auto", "all"))
    require_choice("data.unseen_outlines", settings.unseen_outlines, ("complete", "partial", "labels"))
    if settings.undrawn == "all" and settings.unseen_outlines == "labels":
        raise ZegotError("data.undrawn=all takes away the outlines that data.unseen_outlines=labels uses. Remove one.")
    is_own_data = settings.name == "custom"
    split = _at_bars if is_own_data and settings.reader_revision < 4 else wordings_in_a_list
    classes = listed.with_unseen(settings.unseen, is_own_data, split)
    added = classes.names[len(listed) :]
    for name in added:
        if hint := listed.suggestion(name):
            _log.warning("%r is not in the class list, so it is taken for a new class.%s", name, hint)
    warn_about_names(classes, added)
    without_outlines = set(classes.unseen if settings.undrawn == "all" else added)
    obstacle = _obstacle(classes, train_pixels, settings) if train_pixels else None
    if obstacle and without_outlines:
        raise ZegotError(f"There is nowhere to look for {', '.join(sorted(without_outlines))}. {obstacle}")
    counts = dict(zip(listed.names, train_pixels[1:], strict=True)) if train_pixels else {}
    if settings.undrawn == "auto" and is_own_data:
        never_drawn = {name for name in classes.unseen if counts.get(name) == 0}
        if never_drawn and obstacle:
            _log.warning("There is nowhere to look for %s. %s", ", ".join(sorted(never_drawn)), obstacle)
        else:
            without_outlines |= never_drawn
    # Where every pixel has an annotated class, no object was left out.
    is_searched = settings.unseen_outlines != "complete" and not obstacle
    if settings.unseen_outlines == "labels":
        with_outlines = Role.LABELLED_AND_SEARCHED if is_searched else Role.LABELLED
    else:
        with_outlines = Role.HIDDEN_AND_SEARCHED if is_searched else Role.HIDDEN
    outlined = {name: with_outlines for name in classes.unseen if counts.get(name)}
    return classes.with_roles(outlined | dict.fromkeys(without_outlines, Role.UNDRAWN))


def _at_bars(entry: str) -> list[str]:
    """As runs before reader revision 4 read `data.unseen`."""
    if ";" in entry:
        _log.warning("%r in data.unseen is taken for one class. If it is several, put commas between them.", entry)
    return [piece.strip() for piece in entry.split("|")]


def _obstacle(classes: ClassList, train_pixels: Sequence[int], settings: DataSettings) -> str | None:
    """Why no pixel can hold an unannotated class, with the fix."""
    background = classes.background
    if background is not None and classes.is_unseen[background]:
        return f"{classes.names[background]!r} is where new classes are found. Take it out of data.unseen."
    if settings.undrawn != "all" and not train_pixels[0] and (background is None or not train_pixels[1 + background]):
        return (
            "Every training pixel has an annotated class. If one of them stands for everything else, call it "
            'background: data.rename="ITS_NAME=background".'
        )
    return None


def void_label(trained: ClassList, train_pixels: Sequence[int], undrawn: str) -> int:
    """What training gets for void pixels. They are the unannotated ones if the masks have no background.

    With "all" they are too, because a void border, as in VOC, would give an unseen object's outline away.
    """
    if not trained.undrawn or trained.background is None:
        return VOID
    has_background = any(train_pixels[1 + trained.background :][:1])
    return VOID if has_background and undrawn != "all" else UNDRAWN
