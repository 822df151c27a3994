"""A figure from a part of a batch, whose type says how it joins those from the other parts and devices."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped


class Sum(NamedTuple):
    values: Shaped[Array, "..."]

    def value(self) -> Float[Array, ""]:
        return self.values.sum()


class Max(NamedTuple):
    values: Shaped[Array, "..."]

    def value(self) -> Float[Array, ""]:
        return self.values.max()


class Mean(NamedTuple):
    """All the totals over all the counts. A mean of the parts' own means would be wrong where their counts differ."""

    total: Shaped[Array, "..."]
    counted: Shaped[Array, "..."] | int

    @classmethod
    def of(cls, values: Shaped[Array, "..."]) -> "Mean":
        return cls(values.sum(), values.size)

    def divisor(self) -> Float[Array, ""]:
        count = jnp.sum(self.counted)
        return jnp.where(count > 0, count, 1)

    def value(self) -> Float[Array, ""]:
        return self.total.sum() / self.divisor()


Measure = Sum | Max | Mean
Measures = dict[str, Measure]
