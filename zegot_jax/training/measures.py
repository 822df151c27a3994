"""A measure is a figure from one part of a batch. Its type says how it is combined with those of the other parts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from zegot_jax.errors import ZegotError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sum:
    values: Shaped[Array, "..."]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Max:
    values: Shaped[Array, "..."]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mean:
    """All the totals over all the counts. A mean of the parts' own means would be wrong where their counts differ."""

    total: Shaped[Array, "..."]
    count: Shaped[Array, "..."] | int

    @classmethod
    def of(cls, values: Shaped[Array, "..."]) -> "Mean":
        return cls(values.sum(), values.size)


Measures = dict[str, Sum | Max | Mean]
Metrics = dict[str, Float[Array, ""]]


class Combined(NamedTuple):
    values: Metrics
    divisors: Metrics  # a mean's count; 1 for any other measure, and where nothing was counted


def tabulate(measures: Measures) -> Float[Array, "measures 2"]:
    """One device's figure and count for each. As one table they cost a GPU a few kernel launches, and not dozens."""

    def row(name: str, measure: object) -> tuple[Array, Array | int]:
        match measure:
            case Sum(values):
                return jnp.sum(values), 0
            case Max(values):
                return jnp.max(values), 0
            case Mean(total, count):
                return jnp.sum(total), jnp.sum(count)
        raise ZegotError(
            f"The metric {name!r} does not say how it is combined over devices. Give it as Mean.of(values), "
            "Mean(total, count), Sum(values) or Max(values)."
        )

    return jnp.array([row(name, measure) for name, measure in measures.items()], jnp.float32)


def combine(measures: Measures, tables: Float[Array, "devices measures 2"]) -> Combined:
    totals, counts = tables.sum(0).T
    divisors = jnp.where(counts > 0, counts, 1)
    is_max = np.array([isinstance(measure, Max) for measure in measures.values()])
    values = jnp.where(is_max, tables[..., 0].max(0), totals / divisors)
    return Combined(dict(zip(measures, values, strict=True)), dict(zip(measures, divisors, strict=True)))
