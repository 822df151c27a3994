"""Damped Newton steps on the N prompt potentials, which give Sinkhorn a start that is already the answer.

With the pixel potentials eliminated, the dual is `mean(f) - mean_m logsumexp_n(logits + f)`. It is concave, its
gradient is the error of the prompt marginal, and its Hessian is a graph Laplacian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.mpot import schur

_MAX_STEPS = 60


class _Point(NamedTuple):
    potentials: Float[Array, " N"]
    dual: Float[Array, ""]
    gradient: Float[Array, " N"]
    coupling: Float[Array, "N N"]


class _Search(NamedTuple):
    point: _Point
    radius: Float[Array, ""]
    steps: Int[Array, ""]


def _evaluate(logits: Float[Array, "N M"], potentials: Float[Array, " N"]) -> _Point:
    shifted = logits + potentials[:, None]
    top = shifted.max(0)
    weights = jnp.exp(shifted - top)
    totals = weights.sum(0)
    coupling = schur.coupling(weights / totals)
    dual = potentials.mean() - (top + jnp.log(totals)).mean()
    return _Point(potentials, dual, 1 / len(logits) - coupling.sum(1), coupling)


def prompt_potentials(logits: Float[Array, "N M"], tolerance: float) -> tuple[Float[Array, " N"], Int[Array, ""]]:
    """Potentials `f` for which `softmax(logits + f, axis=0)` gives each prompt the same mass, and the step count."""
    rounding = jnp.finfo(logits.dtype).eps
    start = -logits.mean(1)
    spread = jnp.abs(logits + start[:, None]).mean()

    def unfinished(search: _Search) -> Bool[Array, ""]:
        point = search.point
        # The potentials cannot move by less than their own rounding, so the error has a floor.
        stiffness = point.coupling.sum() - jnp.trace(point.coupling)
        floor = rounding * (4 + jnp.abs(point.potentials).max() * stiffness)
        return (jnp.abs(point.gradient).sum() > jnp.maximum(tolerance, floor)) & (search.steps < _MAX_STEPS)

    def advance(search: _Search) -> _Search:
        point, radius = search.point, search.radius
        # This damping keeps a step within `radius` where the dual is flat, and vanishes at the optimum.
        step = schur.solve_laplacian(point.coupling, point.gradient, jnp.abs(point.gradient).max() / radius)
        trial = _evaluate(logits, point.potentials + step)
        slope_before, slope_after = (point.gradient * step).sum(), (trial.gradient * step).sum()
        # Near the optimum the dual's gain is lost in rounding, and the slopes measure it better.
        measurable = slope_before > 100 * rounding * (1 + jnp.abs(point.dual))
        gain = jnp.where(measurable, trial.dual - point.dual, (slope_before + slope_after) / 2)
        accepted = gain > 0.05 * slope_before
        radius = jnp.where(gain > 0.45 * slope_before, 2 * radius, radius)
        radius = jnp.where(gain > 0.25 * slope_before, radius, jnp.minimum(radius, jnp.abs(step).max()) / 2)
        point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, point)
        return _Search(point, radius, search.steps + 1)

    first = _Search(_evaluate(logits, start), 2 + spread, jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.point.potentials, last.steps
