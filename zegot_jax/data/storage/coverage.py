"""Warnings about classes whose scores will mean nothing."""

from collections.abc import Mapping, Sequence

from zegot_jax.data.classes import ClassList

_NAMES_SHOWN = 12


def coverage_warnings(classes: ClassList, pixels: Mapping[str, Sequence[int]], eval_split: str) -> list[str]:
    """`pixels` has, for each split, the count of void and then of each class."""

    def empty_in(split: str) -> list[str]:
        counts = pixels.get(split)
        return [name for name, count in zip(classes.names, counts[1:], strict=True) if not count] if counts else []

    warnings = []
    if len(classes) == 1:
        warnings.append(
            f"{classes.names[0]!r} is the only class, so every pixel gets it and mIoU is always 100. Add a class for "
            "the rest, such as background, and do not set it as void."
        )
    if untrained := [name for name in empty_in("train") if name not in classes.unseen]:
        warnings.append(
            f"No training pixel has the seen class(es) {_listed(untrained)}. Training only learns never to predict "
            "them, so their scores mean nothing. Check the labels, or name them in data.unseen."
        )
    if unmet := [name for name in empty_in("train") if name in set(classes.unseen) - set(classes.undrawn)]:
        warnings.append(f"No training pixel has the unseen class(es) {_listed(unmet)}, so self-training cannot help.")
    if unscored := [name for name in empty_in(eval_split) if name not in classes.undrawn]:
        all_unseen = classes.unseen and set(classes.unseen) <= set(unscored)
        warnings.append(
            f"No {eval_split} pixel has the class(es) {_listed(unscored)}, so they score 0 if predicted and are absent "
            "otherwise." + (" That is every unseen class, so hIoU means nothing." if all_unseen else "")
        )
    return warnings


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(map(repr, names[:_NAMES_SHOWN])) + (f" and {more} more" if more > 0 else "")
