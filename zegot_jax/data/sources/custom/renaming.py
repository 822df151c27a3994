"""`data.rename`: giving classes other names, which merges those that get the same one."""

import collections
import dataclasses
import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zegot_jax.data.class_files.reading import IGNORE
from zegot_jax.data.classes import VOID, ClassList, readable, require_printable
from zegot_jax.data.images.masks import Labels
from zegot_jax.data.sources.listing import Listing, Sample
from zegot_jax.errors import ZegotError, did_you_mean

_NUMBERED = re.compile(r"(?P<stem>.*[^\W\d_])(?P<gap>[ _#.-]*)(?P<number>\d+)")
_MEANS_MORE_IN_A_FLAG = r'[][()*,="$]'


class Renaming:
    def __init__(self, rules: Sequence[str]) -> None:
        self._given = rules
        self._rules = []
        for rule in rules:
            old, _, new = (part.strip() for part in rule.rpartition("="))
            if not readable(old) or not new:
                raise ZegotError(
                    f'data.rename has {rule!r}. Give pairs such as "cow-*=cow, auto=car", with ? for a comma in a name.'
                )
            require_printable(new, "data.rename")
            self._rules.append((old, new))

    def of(self, name: str) -> str:
        """The first rule that fits counts."""
        return next((new for old, new in self._rules if _fits(name, old)), name)

    def of_all(self, names: Sequence[str]) -> dict[str, str]:
        for old, _ in self._rules:
            if not any(_fits(name, old) for name in names):
                raise ZegotError(f"No class fits {old!r} in data.rename. Correct it.{did_you_mean(old, names)}")
        return {name: self.of(name) for name in names}

    def of_masks(self, listing: Listing) -> Listing:
        """For labels that are read as indices. Shapes are renamed before they are painted."""
        if not self._rules:
            return listing
        assert listing.classes is not None
        old, new_names = listing.classes, self.of_all(listing.classes.names)
        by_form = {readable(name): name for name in new_names.values() if name != IGNORE}
        texts = {name: text for name, text in zip(old.names, old.texts, strict=True) if new_names[name] == name}
        indices = {form: index for index, form in enumerate(by_form)}
        labels = [VOID if new == IGNORE else indices[readable(new)] for new in new_names.values()]
        table = np.array([*labels, VOID], np.int16)

        def renamed(sample: Sample) -> Sample:
            def read_labels(path: Path) -> Labels:
                return table[sample.read_labels(path)]

            return dataclasses.replace(sample, read_labels=read_labels)

        splits = {name: list(map(renamed, samples)) for name, samples in listing.splits.items()}
        classes = ClassList.of(by_form.values(), texts=texts)
        return dataclasses.replace(listing, splits=splits, classes=classes, meaning=[listing.meaning, labels])

    def advice_on_numbers(self, classes: ClassList) -> list[str]:
        """Tools with no notion of instances have their users type `cow-1`, `cow-2`."""
        matches = [match for name in classes.names if (match := _NUMBERED.fullmatch(name))]
        kin = collections.Counter(readable(match["stem"]) for match in matches)
        numbered = [
            match
            for match in matches
            if kin[readable(match["stem"])] > 1 or classes.find(match["stem"]) is not None or match["number"] == "1"
        ]
        if not numbered:
            return []
        rules = dict.fromkeys(_merging_rule(match["stem"], match["gap"]) for match in numbered)
        return [
            f"{len(numbered):,} class name(s) end in a number, such as {numbered[0][0]!r}, and each is a class of its "
            f'own. If the numbers count objects, merge them with --config.data.rename="'
            f'{", ".join([*self._given, *rules])}". If not, give them names that CLIP can read, with the same key.'
        ]


def _merging_rule(stem: str, gap: str) -> str:
    pattern = re.sub(_MEANS_MORE_IN_A_FLAG, "?", stem)
    return f"{pattern}{gap}[0-9]*={re.sub(_MEANS_MORE_IN_A_FLAG, '', stem)}"


def _fits(name: str, pattern: str) -> bool:
    is_same = readable(name) == readable(pattern)  # a name may itself hold brackets
    return name != IGNORE and (is_same or fnmatch.fnmatchcase(readable(name), readable(pattern)))
