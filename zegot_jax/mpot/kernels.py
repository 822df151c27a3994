"""The kernel `exp((scores + f + g) / epsilon)`, computed so that large scores cost it no precision.

A plan does not change when a constant is added to a row or a column. Such constants can be far larger than the
differences that decide the plan, so they are taken off with exact arithmetic, before anything is rounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zegot_jax.mpot import schur
from zegot_jax.mpot.marginals import Marginals

Problem = Float[Array, "N M"]
Scalar = Float[Array, ""]


class Offsets(NamedTuple):
    """What is added to each prompt's scores: `high + low`, which has twice the digits of one float."""

    high: Float[Array, " N"]
    low: Float[Array, " N"]

    def moved(self, change: Float[Array, " N"], marginals: Marginals) -> "Offsets":
        """Only differences matter, so the heaviest prompt is put at zero, which keeps the numbers small."""
        anchor = 0 if marginals.prompts is None else marginals.prompts.argmax()
        high, error = _exact_sum(self.high, -self.high[anchor])
        low = self.low + change
        return Offsets(*_exact_sum(high, error + (low - low[anchor])))


def shifted_scores(scores: Problem, offsets: Offsets) -> Problem:
    """`scores + offsets`, less about the largest of each column. Only that small result is rounded."""
    high, low = _exact_sum(scores, offsets.high[:, None])
    return (high - schur.column_maxima(high)) + (low + offsets.low[:, None])


def stable_kernel(values: Problem, epsilon: Scalar | float = 1.0) -> tuple[Problem, Float[Array, " M"]]:
    """`exp(values / epsilon - top)`, and `top`, the largest of `values / epsilon` in each column."""
    top = schur.column_maxima(values)
    return jnp.exp((values - top) * (1 / epsilon)), top * (1 / epsilon)


def _exact_sum(first: Float[Array, "..."], second: Float[Array, "..."]) -> tuple[Array, Array]:
    """The rounded sum and its rounding error, by Knuth's TwoSum. A sum of -inf has no error."""
    total = first + second
    first = jnp.where(total > -jnp.inf, first, 0)
    rounded = first + second
    second_part = rounded - first
    return total, (first - (rounded - second_part)) + (second - second_part)
