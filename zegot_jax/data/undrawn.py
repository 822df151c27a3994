"""Which unseen classes have no outlines, and where training has to look for them."""

import dataclasses
import logging
from collections.abc import Sequence

from zegot_jax.data.classes import UNDRAWN, VOID, ClassList
from zegot_jax.data.settings import DataSettings
from zegot_jax.errors import ZegotError, require_choice

_log = logging.getLogger(__name__)


def with_unseen(listed: ClassList, train_pixels: Sequence[int] | None, settings: DataSettings) -> ClassList:
    """`train_pixels` is the count of void and then of each listed class. A benchmark's list takes no new names."""
    require_choice("data.undrawn", settings.undrawn, ("unlisted", "auto", "all"))
    is_own_data = settings.name == "custom"
    classes = listed.with_unseen(settings.unseen, may_add=is_own_data)
    added = classes.names[len(listed) :]
    for name in added:
        if hint := listed.suggestion(name):
            _log.warning("%r is not in the class list, so it is taken for a new class.%s", name, hint)
    without_outlines = set(classes.unseen if settings.undrawn == "all" else added)
    if settings.undrawn == "auto" and is_own_data and train_pixels:
        without_outlines |= {name for name, count in zip(listed.names, train_pixels[1:], strict=True) if not count}
    classes = dataclasses.replace(classes, undrawn=tuple(name for name in classes.unseen if name in without_outlines))
    if classes.undrawn and train_pixels:
        _require_room(classes, train_pixels, settings)
    return classes


def _require_room(classes: ClassList, train_pixels: Sequence[int], settings: DataSettings) -> None:
    background = classes.background
    if background is not None and classes.is_unseen[background]:
        raise ZegotError(
            f"{classes.names[background]!r} is where undrawn classes are looked for. Take it out of data.unseen."
        )
    if settings.undrawn != "all" and not train_pixels[0] and (background is None or not train_pixels[1 + background]):
        raise ZegotError(
            f"Every training pixel has a drawn class, which leaves nowhere to look for {', '.join(classes.undrawn)}. "
            'If one class stands for all that was not drawn, call it background: data.rename="ITS_NAME=background".'
        )


def void_label(trained: ClassList, train_pixels: Sequence[int], undrawn: str) -> int:
    """What training gets for void pixels. They are the undrawn ones if the masks have no background.

    With "all" they are too, because a void border, as in VOC, would give an unseen object's outline away.
    """
    if not trained.undrawn or trained.background is None:
        return VOID
    has_background = any(train_pixels[1 + trained.background :][:1])
    return VOID if has_background and undrawn != "all" else UNDRAWN
