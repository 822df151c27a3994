"""From a caller's class list to the network's channels, of which there is one for each wording."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.classes import ClassList
from zegot_jax.clip.model import Params
from zegot_jax.model.zegot import ZegOT

_log = logging.getLogger(__name__)


class Weights(NamedTuple):
    clip: Params
    trained: Params
    text: Float[np.ndarray | Array, "K N D"]
    leads: Int[np.ndarray | Array, " further"] | None = None  # see ChannelLayout
    spare: Float[np.ndarray | Array, "1 N D"] | None = None
    trained_places: Int[np.ndarray | Array, " K"] | None = None  # None is the training classes, in their order
    is_background: Bool[np.ndarray | Array, " K"] | None = None  # that of training
    is_labelled: Bool[np.ndarray | Array, " K"] | None = None  # in training


@dataclasses.dataclass(frozen=True)
class ChannelLayout:
    """The channels do not depend on the order of the caller's names. A class's further wordings come last."""

    # Each channel's wording. If the decoder is tied to a background that only training had, that follows as a spare.
    texts: tuple[str, ...]
    order: Int[np.ndarray, " K"]  # for each channel, its class's place in the caller's list
    decode: bool
    trained_places: Int[np.ndarray, " K"]  # for each channel, its class's place in training; -1 if it had none
    leads: Int[np.ndarray, " further"] | None  # for each further wording, a leading channel of its class
    is_background: Bool[np.ndarray, " K"]  # that of training
    is_labelled: Bool[np.ndarray, " K"]  # in training

    @classmethod
    def of(cls, model: ZegOT, classes: ClassList, trained: ClassList | None) -> Self:
        tied = model.tied_to_classes
        leading, further = _channels(classes, trained)
        trained_places = sorted(channel.trained_place for channel in leading)
        spare = []
        if trained and trained.undrawn and trained.background == len(leading) and tied:
            spare = [trained.texts[len(leading)]]
        same_classes = trained is not None and trained_places == list(range(len(trained) - len(spare)))
        leading.sort(key=lambda channel: channel.trained_place if same_classes else channel.text)
        lead_of = {channel.place: index for index, channel in enumerate(leading)}
        channels = leading + sorted(further, key=lambda channel: channel.text)
        if tied and not same_classes:
            _log.warning(
                "The decoder is tied to the classes it was trained on, so for this class list the prediction is the "
                'MPOT branch alone. Training with model.decoder="shared" gives a decoder for any list.'
            )
        texts = (*(channel.text for channel in channels), *spare)
        decode = same_classes if tied else model.decoder is not None
        order = np.array([channel.place for channel in channels])
        leads = np.array([lead_of[channel.place] for channel in channels])
        places = np.array([leading[lead].trained_place for lead in leads])
        further_leads = leads[len(leading) :] if further else None
        is_background = np.isin(places, [] if trained is None or trained.background is None else [trained.background])
        is_labelled = np.isin(places, [] if trained is None else np.flatnonzero(~trained.is_unseen))
        return cls(texts, order, decode, places, further_leads, is_background, is_labelled)

    @property
    def trained_on(self) -> Bool[np.ndarray, " K"]:
        return self.trained_places >= 0

    def weights(self, clip: Params, trained: Params, text: Float[Array | np.ndarray, "rows N D"]) -> Weights:
        """`text` begins with the embeddings of `texts`."""
        count, rows = len(self.order), len(self.texts)
        of_channels = self.trained_places, self.is_background, self.is_labelled
        return Weights(
            clip, trained, text[:count], self.leads, text[count:rows] if rows > count else None, *of_channels
        )


@dataclasses.dataclass(frozen=True)
class Vocabulary(ChannelLayout):
    """With the embeddings that one set of weights gives its texts."""

    text: Float[np.ndarray, "rows N D"]


class _Channel(NamedTuple):
    text: str
    trained_place: int  # -1 if training did not know this wording
    place: int  # of its class in the caller's list


def _channels(classes: ClassList, trained: ClassList | None) -> tuple[list[_Channel], list[_Channel]]:
    """The leading wordings and the further ones. Those that training knew lead a class, or else its first does."""
    leading, further = [], []
    for place, (name, wordings) in enumerate(zip(classes.names, classes.all_wordings, strict=True)):
        own = []
        for wording in wordings:
            at = _place_in(trained, [name, wording] if len(wordings) == 1 else [wording])
            own.append(_Channel(trained.texts[at] if trained and at >= 0 else wording, at, place))
        own = list(dict.fromkeys(own))
        leads = [channel for channel in own if channel.trained_place >= 0] or own[:1]
        leading += leads
        further += [channel for channel in own if channel not in leads]
    return leading, further


def _place_in(trained: ClassList | None, keys: Sequence[str]) -> int:
    """The index of the first trained class that has one of these as its name or its text; -1 if there is none."""
    found = [trained.find(key) for key in keys] if trained else []
    return next((index for index in found if index is not None), -1)
