"""The implicit derivative of a solved problem, as a forward-mode rule. JAX derives every other mode and order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float, Int

from zegot_jax.mpot import schur
from zegot_jax.mpot.batching import for_each_problem
from zegot_jax.mpot.kernels import Problem, Scalar
from zegot_jax.mpot.marginals import Marginals, safe_log

Problems = Float[Array, "count N M"]
Epsilons = Float[Array, " count"]


class Solution(NamedTuple):
    plan: Float[Array, "*count N M"]
    potentials: Float[Array, "*count N"]  # the prompts', in the units of the scores; any constant may be added
    iterations: Int[Array, "*count"]
    kernel_error: Float[Array, "*count"]  # the mass that rounding or underflow in the kernel may have misplaced


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    solver: Callable[[Problem, Marginals, Scalar], Solution], scores: Problems, marginals: Marginals, epsilon: Epsilons
) -> Solution:
    """Applies `solver` to each problem. The derivative never looks inside it."""
    return for_each_problem(solver, scores, marginals, epsilon)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _differentiate(solver: Any, inputs: Any, tangents: Any) -> tuple[Solution, Solution]:
    """OTT's own rule is reverse-mode only. This one is a function of the plan, so it can be differentiated again."""
    _, marginals, epsilon = inputs
    solution = solve(solver, *inputs)
    changes = jax.vmap(_changes)(solution.plan, marginals, epsilon, *without_zeros(tangents))
    return solution, Solution(*changes, *(zero_from_primal(part, symbolic_zeros=True) for part in solution[2:]))


def without_zeros(tangents: Any) -> Any:
    return jax.tree.map(lambda tangent: None if isinstance(tangent, SymbolicZero) else tangent, tangents)


def log_change(
    kernel: Problem, epsilon: Scalar, scores_change: Problem | None, epsilon_change: Scalar | None
) -> Problem:
    """The change of the logarithm of `kernel = exp((scores + f + g) / epsilon)`, while f and g are held.

    The scores themselves do not enter, so it does not matter how large they are.
    """
    change = jnp.zeros_like(kernel) if scores_change is None else scores_change
    if epsilon_change is not None:
        change -= safe_log(kernel) * epsilon_change
    return change * (1 / epsilon)


def _changes(
    plan: Problem,
    marginals: Marginals,
    epsilon: Scalar,
    scores_change: Problem | None,
    marginals_change: Marginals,
    epsilon_change: Scalar | None,
) -> tuple[Problem, Float[Array, " N"]]:
    """Of the plan and of the prompts' potentials."""
    logits_change = log_change(plan, epsilon, scores_change, epsilon_change)
    unbalanced = plan * logits_change
    prompt_excess, pixel_excess = unbalanced.sum(1), unbalanced.sum(0)
    if marginals_change.prompts is not None:
        prompt_excess -= marginals_change.prompts
    if marginals_change.pixels is not None:
        pixel_excess -= marginals_change.pixels
    prompts, pixels = schur.rebalance(plan, marginals.pixels, prompt_excess, pixel_excess)
    return plan * (logits_change + prompts[:, None] + pixels), epsilon * prompts
