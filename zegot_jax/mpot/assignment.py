"""Exact bipartite matching: each pixel goes to one prompt, and the prompts get equal shares.

This is the Hungarian algorithm's answer when each prompt is repeated M/N times. That would take M³ steps; as a flow
between N prompts it takes a few shortest paths.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.mpot import newton
from zegot_jax.mpot.batching import varying_with
from zegot_jax.mpot.marginals import Marginals

_RESOLUTION = 2**20  # whole numbers, because rounding could create a cycle of negative cost
_UNREACHABLE = 2**29
_START_EPSILON = 0.005


def assignment_plan(scores: Float[Array, "*batch N M"]) -> Float[Array, "*batch N M"]:
    """The plan with one entry of 1/M in each column that collects the highest total score. It has no gradient."""
    prompts, pixels = scores.shape[-2:]
    problems = jax.lax.stop_gradient(scores).reshape(-1, prompts, pixels)
    # Pixels that suit every prompt equally make the shares whole.
    owners = jax.vmap(_assign)(jnp.pad(problems, ((0, 0), (0, 0), (0, -pixels % prompts))))[:, :pixels]
    return jax.nn.one_hot(owners, prompts, dtype=scores.dtype, axis=1).reshape(scores.shape) / pixels


def _assign(scores: Float[Array, "N M"]) -> Int[Array, " M"]:
    prompts, pixels = scores.shape
    share, index = pixels // prompts, jnp.arange(prompts)
    scores = scores - scores.mean(0)
    scores = scores / jnp.maximum(jnp.abs(scores).max(), 1e-20)
    values = jnp.round(scores * _RESOLUTION).astype(jnp.int32)
    # Whatever the offsets, the best prompt for each pixel is optimal for the counts that result.
    epsilon = jnp.asarray(_START_EPSILON, scores.dtype)
    offsets = newton.balance_prompts(scores, Marginals(), epsilon, 1 / pixels).potentials(epsilon)
    start = jnp.argmax(values + jnp.round(offsets * _RESOLUTION).astype(jnp.int32)[:, None], axis=0)

    def counts(owners: Int[Array, " M"]) -> Int[Array, " N"]:
        return (owners == index[:, None]).sum(1)

    def unbalanced(state: tuple[Int[Array, " M"], Int[Array, ""]]) -> Bool[Array, ""]:
        return (counts(state[0]).max() > share) & (state[1] < pixels)

    def shift_one(state: tuple[Int[Array, " M"], Int[Array, ""]]) -> tuple[Int[Array, " M"], Int[Array, ""]]:
        """Passes pixels along the cheapest chain from a prompt with too many to one with too few."""
        owners, rounds = state
        regret = jnp.take_along_axis(values, owners[None], axis=0) - values
        regret = jnp.where((owners == index[:, None])[:, None], regret, _UNREACHABLE)  # [from, to, pixel]
        cost, cheapest = regret.min(-1), regret.argmin(-1)
        distance, previous = jnp.where(counts(owners) > share, 0, _UNREACHABLE), index
        for _ in range(prompts - 1):
            through = distance[:, None] + cost
            previous = jnp.where(through.min(0) < distance, through.argmin(0), previous)
            distance = jnp.minimum(distance, through.min(0))
        receiver = jnp.argmin(counts(owners))
        for _ in range(prompts - 1):
            giver = previous[receiver]
            moved = (jnp.arange(pixels) == cheapest[giver, receiver]) & (giver != receiver)
            owners, receiver = jnp.where(moved, receiver, owners), giver
        return owners, rounds + 1

    return jax.lax.while_loop(unbalanced, shift_one, (start, varying_with(start, jnp.zeros((), jnp.int32))))[0]
