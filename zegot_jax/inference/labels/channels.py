"""From the network's channels, one for each wording, to the classes' labels and probabilities."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from zegot_jax.inference.untrained.background import Floor
from zegot_jax.inference.windows.tiles import Channels, Tile

Logits = Float[np.ndarray, "K h w"]
Indices = Int[np.ndarray, "h w"]
_Best = tuple[Float[np.ndarray, "h w"], Indices]


def logit_margin(penalty: float) -> float:
    """The gap between two logits whose sigmoids lie `penalty` apart, on either side of one half."""
    return 2 * float(scipy.special.logit((1 + min(penalty, 1 - 1e-9)) / 2))


class Scorer:
    """It counts the classes in the order of their first channels, so the caller's order cannot change a sum."""

    def __init__(
        self,
        order: Int[np.ndarray, " channels"],
        trained_on: Bool[np.ndarray, " channels"],
        seen_penalty: float = 0.0,
        floor: Floor | None = None,
        centred: bool = False,
    ) -> None:
        """`order` gives each channel's class in the caller's list.

        `seen_penalty` comes off sigmoid scores. Those of `centred` logits start at 1/K, where it would weigh more the
        more classes there are, so there its `logit_margin` comes off the logits.
        """
        self._firsts = np.sort(np.unique(order, return_index=True)[1])
        self._others = np.setdiff1d(np.arange(len(order)), self._firsts)
        self.places = order[self._firsts]  # of each class in the caller's list
        self._owners = np.argsort(self.places)[order]
        self._on_sigmoids = bool(seen_penalty) and not centred
        self._seen_penalty = np.float32(logit_margin(seen_penalty) if centred else seen_penalty)
        self._penalties = self._seen_penalty * trained_on[self._firsts]
        self._floor = floor and floor._replace(place=self.places.tolist().index(floor.place))
        # Within a group the sigmoid and the penalty change no ranking, so only each group's best needs them.
        self._class_groups = [np.flatnonzero(self._penalties == value) for value in np.unique(self._penalties)]
        self._channel_groups = [np.flatnonzero(np.isin(self._owners, group)) for group in self._class_groups]

    def labels(self, tile: Tile) -> Indices:
        """Equals `labels_of(logits(tile))`, without the scores of the classes that cannot win."""
        if self._floor:
            return self.labels_of(self.logits(tile))
        return self._owners[self._winner([best_in(tile, group) for group in self._channel_groups])]

    def logits(self, tile: Tile) -> Logits:
        wordings = tile.scores()
        logits = wordings[self._firsts] if len(self._others) or self._floor else wordings
        for channel in self._others:
            np.maximum(logits[self._owners[channel]], wordings[channel], out=logits[self._owners[channel]])
        if self._floor:
            top = wordings.max(0)
            least = top + np.log(np.exp(wordings - top).sum(0)) + math.log(self._floor.probability)
            np.maximum(logits[self._floor.place], least, out=logits[self._floor.place])
        return logits

    def labels_of(self, logits: Logits) -> Indices:
        return self._winner([_best(logits[group], group) for group in self._class_groups])

    def probabilities_of(self, logits: Logits) -> Float[np.ndarray, "K h w"]:
        if not self._seen_penalty:
            return scipy.special.softmax(logits, axis=0)
        scores = self._scores(logits) - (self._penalties - self._penalties.min())[:, None, None]
        if not self._on_sigmoids:
            return scipy.special.softmax(scores, axis=0)
        # What is left of each score counts. Adding the penalty to the others would dilute it more for each of them.
        scores = np.maximum(scores, np.finfo(np.float32).tiny)
        return scores / scores.sum(0)

    def _scores(self, logits: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
        return scipy.special.expit(logits) if self._on_sigmoids else logits

    def _winner(self, bests: Sequence[_Best]) -> Indices:
        if len(bests) == 1:
            return bests[0][1]
        (free, free_index), (penalised, penalised_index) = bests if self._seen_penalty > 0 else bests[::-1]
        margin = self._scores(free) - (self._scores(penalised) - self._seen_penalty)
        free_wins = (margin > 0) | ((margin == 0) & (free_index < penalised_index))
        return np.where(free_wins, free_index, penalised_index)


def best_in(tile: Tile, channels: Channels) -> _Best:
    """Each pixel's highest score among `channels`, and the first channel that has it."""
    contenders = tile.contenders(channels)
    return _best(tile.scores(contenders), contenders)


def _best(scores: Float[np.ndarray, "some h w"], names: Channels) -> _Best:
    """These passes over whole planes take a fraction of the time of NumPy's `argmax`."""
    if len(scores) == 1:
        return scores[0], np.full(scores.shape[1:], names[0])
    top, last = scores.max(0), len(scores) - 1
    countdown = np.arange(last, -1, -1, dtype=np.min_scalar_type(last))[:, None, None]
    return top, names[::-1].take(((scores == top).view(np.uint8) * countdown).max(0))
