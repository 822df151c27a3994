"""Scoring prompts on pixels, matching them, and fusing the matched scores of several layers."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zegot_jax.errors import ZegotError
from zegot_jax.model.settings import MatchingFunction, ModelSettings, MpotSettings
from zegot_jax.mpot import Transport, transport_plan
from zegot_jax.mpot.assignment import assignment_plan

MATCHINGS = ("sinkhorn", "none", "bipartite", "attention")
FUNCTION = "function:"  # begins `model.matching` for a user's own function, and its name follows
_ATTENTION_WIDTH = 64
Scores = Float[Array, "B L K N M"]


class Matched(NamedTuple):
    scores: Scores
    transport: Transport | None = None


def cosines(patches: Float[Array, "B L M D"], text: Float[Array, "B K N D"]) -> Float[Array, "B L K N M"]:
    """Patches are the left operand, so that what gets transposed is the scores, which are far smaller."""
    batch, *_, size = text.shape
    flat = jnp.matmul(patches.reshape(batch, -1, size), text.reshape(batch, -1, size).mT, precision="highest")
    return jnp.moveaxis(flat.reshape(*patches.shape[:3], *text.shape[1:3]), 2, -1)


def solve_plans(scores: Float[Array, "*batch N M"], mpot: MpotSettings) -> Transport:
    return transport_plan(
        scores, mpot.epsilon, method=mpot.method, tolerance=mpot.tolerance, max_iterations=mpot.max_iterations
    )


def plans_from(matching: MatchingFunction, scores: Float[Array, "*batch N M"]) -> Float[Array, "*batch N M"]:
    plans = matching(scores)
    if (shape := getattr(plans, "shape", None)) != scores.shape:
        found = f"a {type(plans).__name__}" if shape is None else f"the shape {shape}"
        raise ZegotError(
            f"matching gave {found} for scores of shape {scores.shape}. It must give one array of plans with the "
            "scores' shape, as transport_plan(scores).plan does."
        )
    return jnp.asarray(plans, scores.dtype)


def _as_transport(plans: Float[Array, "*batch N M"]) -> Transport:
    """For the log, which then shows how far a user's plans are from MPOT's marginals. None counts as unconverged."""
    *batch, prompts, pixels = plans.shape
    fixed = jax.lax.stop_gradient(plans)
    error = jnp.abs(fixed.sum(-1) - 1 / prompts).sum(-1) + jnp.abs(fixed.sum(-2) - 1 / pixels).sum(-1)
    return Transport(plans, error, jnp.ones(batch, bool), jnp.zeros(batch, jnp.int32))


class Matching(nn.Module):
    """Refines each class's scores on their own, so any subset of the classes gives the same values."""

    settings: ModelSettings

    @nn.compact
    def __call__(self, scores: Scores, patches: Float[Array, "B L M D"]) -> Matched:
        prompts, pixels = scores.shape[-2:]
        kind, function = self.settings.matching, self.settings.matching_function
        if kind.startswith(FUNCTION) and function is None:
            raise ZegotError(f"model.matching is {kind!r}. Pass that function as matching=, in Python.")
        has_weights = kind == "attention"
        if kind == "none" or (self.is_initializing() and not has_weights):  # a solver is slow to trace
            return Matched(scores)
        if kind == "attention":
            # Unit vectors are scaled up to unit variance, which is what the projections' initialisation assumes.
            tokens = patches * patches.shape[-1] ** 0.5
            queries, keys = (nn.Dense(_ATTENTION_WIDTH, name=name)(tokens) for name in ("query", "key"))
            weights = jax.nn.softmax(jnp.einsum("blmd,blpd->blmp", queries, keys) / _ATTENTION_WIDTH**0.5)
            value = self.param("value", nn.initializers.normal(0.02), (prompts, prompts))
            return Matched(scores + jnp.einsum("blmp,blknp,nj->blkjm", weights, scores, value))
        # The factor makes the uniform plan leave the scores as they are.
        if kind == "bipartite":
            return Matched(prompts * pixels * assignment_plan(scores) * scores)
        if function is None:
            transport = solve_plans(scores, self.settings.mpot)
        else:
            transport = _as_transport(plans_from(function, scores))
        return Matched(prompts * pixels * transport.plan * scores, transport)


def fuse_layers(matched: Scores) -> Float[Array, "B K N M"]:
    """`S*_L · prod_{i<L} sigmoid(S*_i)^(1/d)`. The last layer takes no root, because it can be negative."""
    return matched[:, -1] * jnp.exp(jax.nn.log_sigmoid(matched[:, :-1]).sum(1) / matched.shape[1])
