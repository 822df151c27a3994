"""95% intervals, from a bootstrap over groups of photos (Efron and Tibshirani, 1993) and from the spread of seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real
from scipy.special import ndtri, stdtrit

FEWEST_GROUPS = 5
FEW_GROUPS = 100  # below this, rare classes are missing from most resamples, and a mean IoU is covered too seldom
_UPPER = 0.975


class Resampled(NamedTuple):
    """One model's score, and the same on each resample. NaN where there is nothing to score."""

    score: float
    again: Float[np.ndarray, " resamples"]


def effective_count(sizes: Real[np.ndarray, " groups"]) -> float:
    """How many groups of equal size these are worth (Kish, 1965). One long clip and a few photos are little over 1."""
    return float(sizes.sum() ** 2 / max((sizes**2).sum(), 1))


def interval(one: Resampled, groups: float) -> list[float] | None:
    """`groups` is the effective count of those that the score rests on."""
    if (variance := _variance_over_photos(one.again - one.score, groups)) is None:
        return None
    return _around(one.score, variance, groups - 1, lowest=0)


def difference_interval(
    new: Sequence[Resampled], old: Sequence[Resampled], groups: float, seeded: Sequence[bool] = (True, True)
) -> list[float] | None:
    """Of the mean of `new` less that of `old`. Each holds the seeds of one model, and all have the same resamples.

    The variance over photos and the pooled variance over seeds are added, with Satterthwaite's degrees of freedom.
    `seeded` is False for a side that another seed would not change, such as an untrained CLIP.
    """
    scores = [np.array([one.score for one in side]) for side in (new, old)]
    errors = [np.array([one.again - one.score for one in side]) for side in (new, old)]
    difference = scores[0].mean() - scores[1].mean()
    if (of_photos := _variance_over_photos(errors[0].mean(0) - errors[1].mean(0), groups)) is None:
        return None
    if not (seed_freedom := len(new) + len(old) - 2):
        return _around(difference, of_photos, groups - 1, lowest=-100)
    weight = sum(varies / len(side) for side, varies in zip(scores, seeded, strict=True)) / seed_freedom
    of_seeds = weight * sum(((side - side.mean()) ** 2).sum() for side in scores)
    # A seed's luck on single photos is in both variances, and must count once.
    in_both = min(of_photos, weight * sum(np.nanvar(side - side.mean(0), axis=1).sum() for side in errors))
    variance = of_photos + max(of_seeds - in_both, 0)
    uncertainty = (of_photos - in_both) ** 2 / (groups - 1) + of_seeds**2 / seed_freedom
    freedom = min(variance**2 / uncertainty if uncertainty else np.inf, groups - 1 + seed_freedom)
    return _around(difference, variance, freedom, lowest=-100)


def _variance_over_photos(errors: Float[np.ndarray, " resamples"], groups: float) -> float | None:
    """From the longer tail, so as to span both the percentile and the basic interval: rare classes bias a mean IoU."""
    errors = errors[np.isfinite(errors)]
    if groups < FEWEST_GROUPS or not len(errors):
        return None
    reach = np.abs(np.quantile(errors, [1 - _UPPER, _UPPER])).max()
    return (reach / ndtri(_UPPER)) ** 2 * groups / (groups - 1)  # a bootstrap divides by n, and not n − 1


def _around(value: float, variance: float, freedom: float, lowest: float) -> list[float]:
    reach = stdtrit(freedom, _UPPER) * np.sqrt(variance)  # Student's t, which widens it for few groups or seeds
    return np.clip([value - reach, value + reach], lowest, 100).tolist()
