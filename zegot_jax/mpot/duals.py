"""The dual potentials of a solved problem, and its regularised cost."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zegot_jax.mpot.marginals import safe_log

Potentials = tuple[Float[Array, "*batch N"], Float[Array, "*batch M"]]


def dual_potentials(
    scores: Float[Array, "*batch N M"],
    plan: Float[Array, "*batch N M"],
    epsilon: Float[Array, "*batch"],
    known: Float[Array, "*batch side"],
    of_pixels: bool = False,
) -> Potentials:
    """Both potentials of the cost `-scores`, from those of one side. One without mass is finite, and means nothing."""

    def opposite(scores: Array, plan: Array) -> Array:
        """`epsilon·log(plan) = scores + f + g` holds in every entry, and a column's largest is the most precise."""
        rows = jnp.arange(plan.shape[-2])[:, None]
        is_largest = rows == jax.lax.stop_gradient(plan).argmax(-2, keepdims=True)
        mass, score = (jnp.where(is_largest, part, 0).sum(-2) for part in (plan, scores + known[..., None]))
        return epsilon[..., None] * safe_log(mass) - score

    return (opposite(scores.mT, plan.mT), known) if of_pixels else (known, opposite(scores, plan))


def centre_of(potentials: Float[Array, "*batch N"], masses: Float[Array, "*batch N"]) -> Float[Array, "*batch 1"]:
    """What OTT's `recenter_potentials` moves from f to g: the plain mean of the potentials that have mass."""
    count = (masses > 0).sum(-1, keepdims=True)
    return jnp.where(masses > 0, potentials / count, 0).sum(-1, keepdims=True)  # in this order, it cannot overflow


def regularised_cost(
    potentials: Potentials, masses: Potentials, epsilon: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The dual's value, for a plan of unit mass."""
    first, second = (
        (mass * (potential - epsilon[..., None] * safe_log(mass))).sum(-1)
        for potential, mass in zip(potentials, masses, strict=True)
    )
    return first + second
