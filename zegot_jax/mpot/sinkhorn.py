"""OTT's Sinkhorn, stock or in our two methods. Both of those fold Newton's solution into the kernel.

Sinkhorn then confirms or finishes it. That kernel is close to the plan itself, so scaling it is safe for any epsilon.
The two differ in their derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.implicit_differentiation import ImplicitDiff
from ott.solvers.linear.sinkhorn import Sinkhorn, SinkhornOutput, SinkhornState

from zegot_jax.errors import ZegotError
from zegot_jax.mpot import implicit, newton
from zegot_jax.mpot.batching import for_each_problem, varying_axes, varying_with
from zegot_jax.mpot.implicit import Epsilons, Problems, Solution
from zegot_jax.mpot.kernels import Problem, Scalar
from zegot_jax.mpot.marginals import Marginals
from zegot_jax.mpot.plugins import Pair, SchurImplicitDiff
from zegot_jax.mpot.schur import column_sums, product

STOCK_SETTINGS: dict[str, dict[str, Any]] = {
    "ott_default": {},
    "ott_unrolled": {"implicit_diff": None},
    # The fastest stock setting known to give finite gradients here. Kernel mode underflows for a small epsilon.
    "ott_implicit": {
        "lse_mode": False,
        "implicit_diff": ImplicitDiff(  # type: ignore[call-arg]  # OTT hides its dataclass from mypy
            symmetric=True, precondition_fun=lambda x: x, solver_kwargs={"ridge_kernel": 1.0}
        ),
    },
}
_NEWTON_MARGIN = 10  # Newton aims this far below the tolerance, so that one iteration of Sinkhorn confirms it


def solve_with_stock_ott(
    method: str, scores: Problems, marginals: Marginals, epsilon: Epsilons, tolerance: float, max_iterations: int
) -> Solution:
    """OTT's solver as it ships, for comparison."""
    if varying_axes(scores):
        raise ZegotError(
            f"The method {method} is OTT's loop as it ships, which fails the checks of shard_map. "
            "Pass check_vma=False to shard_map, or use the method implicit or ott_schur."
        )
    solver = Sinkhorn(threshold=tolerance, max_iterations=max_iterations, **STOCK_SETTINGS[method])

    def run(scores: Array, marginals: Marginals, epsilon: Array) -> Solution:
        geometry = Geometry(cost_matrix=1 - scores, epsilon=epsilon)  # type: ignore[arg-type]
        out = solver(LinearProblem(geometry, *marginals))
        return Solution(out.matrix, _finite(out.f), jnp.asarray(out.n_iters), jnp.zeros_like(epsilon))

    return jax.vmap(functools.partial(_at_full_precision, run))(scores, marginals, epsilon)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _at_full_precision(function: Callable[..., Any], *arguments: Any) -> Any:
    """OTT multiplies at the accelerator's low precision. JAX traces its derivative later, so each pass must ask."""
    with jax.default_matmul_precision("highest"):
        return function(*arguments)


def _forward(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return jax.vjp(function, *arguments)


def _backward(function: Callable[..., Any], pull_back: Callable[[Any], Any], cotangent: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return pull_back(cotangent)


_at_full_precision.defvjp(_forward, _backward)


def solve_with_our_rule(
    scores: Problems, marginals: Marginals, epsilon: Epsilons, tolerance: float, max_iterations: int
) -> Solution:
    """The method `implicit`."""

    def solve(scores: Problem, masses: Marginals, epsilon: Scalar) -> Solution:
        start = newton.balance_prompts(scores, masses, epsilon, tolerance / _NEWTON_MARGIN)
        return _scale(start, scores, masses, epsilon, tolerance, max_iterations)

    return implicit.solve(solve, scores, marginals, epsilon)


def solve_with_otts_rule(
    scores: Problems, marginals: Marginals, epsilon: Epsilons, tolerance: float, max_iterations: int
) -> Solution:
    """The method `ott_schur`. No plan depends on what is folded into its kernel, so that needs no derivative."""
    balance = functools.partial(newton.balance_prompts, tolerance=tolerance / _NEWTON_MARGIN)
    starts = for_each_problem(balance, *jax.lax.stop_gradient((scores, marginals, epsilon)))
    finish = functools.partial(_scale, tolerance=tolerance, max_iterations=max_iterations)
    return jax.vmap(finish)(starts, scores, marginals, epsilon)


def _scale(
    start: newton.Balance, scores: Problem, marginals: Marginals, epsilon: Scalar, tolerance: float, max_iterations: int
) -> Solution:
    solver = _ShardableSinkhorn(
        lse_mode=False,
        threshold=tolerance / 2,
        inner_iterations=1,
        max_iterations=max_iterations,
        implicit_diff=_ExactColumnsDiff(),
    )
    geometry = _FixedKernel(kernel_matrix=_scaled_kernel(start.kernel, scores, epsilon, None))
    out = solver(LinearProblem(geometry, *marginals), init=(start.scaling, jnp.ones_like(scores[0])))
    plan = _scaled_kernel(start.kernel, scores, epsilon, out.potentials)
    # The most mass that the entries which underflowed could have carried.
    underflow = jnp.finfo(plan.dtype).tiny * jnp.exp(out.f).sum() * jnp.exp(out.g).sum()
    kernel_error = jax.lax.stop_gradient(start.kernel_error + underflow)
    return Solution(plan, start.absorbed + epsilon * _finite(out.f), start.steps + out.n_iters, kernel_error)


@jax.custom_jvp
def _scaled_kernel(kernel: Problem, scores: Problem, epsilon: Scalar, logs: Pair | None) -> Problem:
    """Newton's `kernel`, scaled by any `exp(logs)`. It gets the derivative of `exp((scores + constants) / epsilon)`."""
    return kernel if logs is None else kernel * jnp.exp(logs[0])[:, None] * jnp.exp(logs[1])


@functools.partial(_scaled_kernel.defjvp, symbolic_zeros=True)
def _scaled_kernel_change(inputs: Any, tangents: Any) -> tuple[Problem, Problem]:
    kernel, _, epsilon, _ = inputs
    _, scores_change, epsilon_change, logs_change = implicit.without_zeros(tangents)
    change = implicit.log_change(kernel, epsilon, scores_change, epsilon_change)
    if logs_change is not None:
        change += logs_change[0][:, None] + logs_change[1]
    scaled = _scaled_kernel(*inputs)
    return scaled, scaled * change


def _finite(potentials: Float[Array, " N"]) -> Float[Array, " N"]:
    """OTT gives -inf to a row without mass."""
    return jnp.where(jnp.isneginf(potentials), 0, potentials)


@jax.tree_util.register_pytree_node_class
class _FixedKernel(Geometry):
    """Stock `Geometry` raises its kernel to a power on each use, and multiplies at the accelerator's low precision."""

    epsilon = 1.0

    @property
    def epsilon_scheduler(self) -> Any:
        return lambda iteration: self.epsilon

    @property
    def kernel_matrix(self) -> Problem:
        return cast(Array, self._kernel_matrix)

    def scaling_from_potential(self, potential: Float[Array, " side"]) -> Float[Array, " side"]:
        return jnp.exp(potential)

    def apply_kernel(self, vec: Float[Array, " in"], eps: Any = None, axis: int = 0) -> Float[Array, " out"]:
        return product(vec, self.kernel_matrix) if axis == 0 else product(self.kernel_matrix, vec)


@jax.tree_util.register_pytree_node_class
class _ShardableSinkhorn(Sinkhorn):
    """OTT's steps and error. Its own loop mixes constants with sharded values, which `shard_map`'s checks refuse."""

    def init_state(self, ot_prob: LinearProblem, init: tuple[Array, Array]) -> SinkhornState:
        return varying_with(ot_prob, super().init_state(ot_prob, init))

    def one_iteration(
        self, ot_prob: LinearProblem, state: SinkhornState, iteration: Any, compute_error: Any
    ) -> SinkhornState:
        state = self.kernel_step(ot_prob, state, iteration)
        error = functools.partial(state.solution_error, lse_mode=False, parallel_dual_updates=False, recenter=False)
        return state.set(errors=cast(Array, state.errors).at[iteration].set(error(ot_prob, self.norm_error)))

    def output_from_state(self, ot_prob: LinearProblem, state: SinkhornState) -> SinkhornOutput:
        """Half an iteration more gives every pixel exactly its mass, which both derivatives rely on."""
        pixels = ot_prob.b / column_sums(state.fu, ot_prob.geom.kernel_matrix)
        return super().output_from_state(ot_prob, state.set(potentials=(state.fu, pixels)))


@jax.tree_util.register_pytree_node_class
class _ExactColumnsDiff(SchurImplicitDiff):
    """Saves adding up columns whose sums are known."""

    def _column_sums(self, plan: Problem, problem: LinearProblem) -> Float[Array, " M"] | None:
        return None if problem.is_uniform else problem.b
