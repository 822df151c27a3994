"""A ready background. CLIP matches the word itself with little, so the class stands for what lies behind objects."""

from typing import NamedTuple

from zegot_jax.data.classes import BACKGROUND, ClassList

# The nouns of a group overlap, so a class that is named by one of them takes them all out of the background.
_NOUNS = (
    ("sky", "cloud"),
    ("tree", "bush"),
    ("grass", "field"),
    ("water", "sea", "river"),
    ("mountain", "rock"),
    ("ground", "sand"),
    ("snow",),
    ("road", "pavement"),
    ("building", "house"),
    ("fence",),
    ("wall",),
    ("floor", "carpet"),
    ("ceiling",),
    ("door",),
    ("window",),
    ("curtain",),
    ("shelf", "cabinet"),
    ("bed",),
)


class Floor(NamedTuple):
    """The background gets each pixel where no wording reaches this probability."""

    place: int
    probability: float


def background_place(classes: ClassList) -> int | None:
    return next((place for place, own in enumerate(classes.all_wordings) if BACKGROUND in own), None)


def with_ready_background(classes: ClassList) -> ClassList:
    """Adds the nouns to a class that is just `background`. One with wordings of its own is left as it is."""
    wordings = list(classes.all_wordings)
    if (BACKGROUND,) not in wordings:
        return classes
    last_words = {wording.split()[-1] for own in wordings for wording in own}
    named = last_words | {word.removesuffix(plural) for word in last_words for plural in ("s", "es")}
    nouns = [noun for group in _NOUNS if named.isdisjoint(group) for noun in group]
    wordings[wordings.index((BACKGROUND,))] = (BACKGROUND, *nouns)
    return classes.with_wordings(wordings)
