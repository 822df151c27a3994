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


def with_ready_background(classes: ClassList) -> ClassList:
    """Adds the nouns to the background, unless it has wordings of its own."""
    wordings, place = list(classes.all_wordings), classes.background
    if place is None or len(wordings[place]) > 1:
        return classes
    last_words = {wording.split()[-1] for own in wordings for wording in own}
    named = last_words | {word.removesuffix(plural) for word in last_words for plural in ("s", "es")}
    nouns = [noun for group in _NOUNS if named.isdisjoint(group) for noun in group]
    wordings[place] = (BACKGROUND, *nouns)
    return classes.with_wordings(wordings)
