"""OTT's Sinkhorn, started from Newton's solution, and the implicit derivative of its plan."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int
from ott import utils
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.implicit_differentiation import ImplicitDiff
from ott.solvers.linear.sinkhorn import Sinkhorn

from zegot_jax.mpot import newton, schur
from zegot_jax.mpot.chunks import for_each_problem
from zegot_jax.mpot.marginals import Marginals

_product = functools.partial(jnp.matmul, precision="highest")
Problem = Float[Array, "N M"]
Problems = Float[Array, "count N M"]


@jax.tree_util.register_pytree_node_class
class _FixedKernel(Geometry):
    """Stock `Geometry` raises its kernel to a power on each use, and multiplies at the accelerator's low precision."""

    @property
    def kernel_matrix(self) -> Problem:
        return self._kernel_matrix

    def apply_kernel(self, vec: Float[Array, " in"], eps: Any = None, axis: int = 0) -> Float[Array, " out"]:
        kernel = self.kernel_matrix
        return _product(vec, kernel) if axis == 0 else _product(kernel, vec)


@utils.register_pytree_node
class _SchurImplicitDiff(ImplicitDiff):
    """Solves the optimality conditions directly. OTT's iterative solve fails on them, as they are singular."""

    def solve(
        self,
        gr: tuple[Float[Array, " N"], Float[Array, " M"]],
        ot_prob: LinearProblem,
        f: Float[Array, " N"],
        g: Float[Array, " M"],
        lse_mode: bool,
    ) -> Float[Array, " N_plus_M"]:
        """The changes of both potentials that take the small excesses `gr` off the plan's marginals."""
        prompt_excess, pixel_excess = gr
        plan = ot_prob.geom.kernel_matrix * jnp.exp(f)[:, None] * jnp.exp(g)
        per_mass = 1 / jnp.where(ot_prob.b > 0, ot_prob.b, 1)
        if ot_prob.is_uniform:  # spares a pass over the plan
            coupling = jnp.einsum("nm,km->nk", plan, plan, precision="highest") * plan.shape[1]
        else:
            coupling = schur.coupling(plan, per_mass)
        prompts = schur.solve_laplacian(coupling, _product(plan, pixel_excess * per_mass) - prompt_excess)
        return jnp.concatenate([prompts, -(pixel_excess + _product(prompts, plan)) * per_mass])


_IMPLICIT_DIFF = _SchurImplicitDiff()


def _logits(scores: Problem, epsilon: Float[Array, ""]) -> Problem:
    """A plan ignores any constant added to a column, and small numbers keep their precision."""
    return (scores - jax.lax.stop_gradient(scores[0])) * (1 / epsilon)


def _solve_one(
    epsilon: Float[Array, ""], tolerance: float, max_iterations: int, scores: Problem, marginals: Marginals
) -> tuple[Problem, Int[Array, ""]]:
    logits = _logits(scores, epsilon)
    # Folding Newton's potentials in leaves Sinkhorn a kernel close to the plan itself, which is safe for any epsilon.
    _, kernel, newton_steps = newton.balance_prompts(logits, marginals, tolerance / 10)
    solver = Sinkhorn(
        lse_mode=False,
        threshold=tolerance / 2,
        inner_iterations=1,
        max_iterations=max_iterations,
        implicit_diff=_IMPLICIT_DIFF,
    )
    out = solver(LinearProblem(_FixedKernel(kernel_matrix=kernel, epsilon=1.0), *marginals))
    return kernel * jnp.exp(out.f)[:, None] * jnp.exp(out.g), newton_steps + out.n_iters


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def solve(
    scores: Problems, marginals: Marginals, epsilon: Float[Array, ""], tolerance: float, max_iterations: int
) -> tuple[Problems, Int[Array, " count"]]:
    """The plans, and the iterations that each took."""
    return for_each_problem(functools.partial(_solve_one, epsilon, tolerance, max_iterations), scores, marginals)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _differentiate(tolerance: float, max_iterations: int, inputs: Any, tangents: Any) -> Any:
    """OTT's own rule is reverse-mode only. This one is a function of the plan, so it can be differentiated again."""
    scores, marginals, epsilon = inputs
    plans, iterations = solve(*inputs, tolerance, max_iterations)
    scores_change, marginals_change, epsilon_change = jax.tree.map(
        lambda t: None if isinstance(t, SymbolicZero) else t, tangents
    )
    logits_change = jnp.zeros_like(scores) if scores_change is None else scores_change * (1 / epsilon)
    if epsilon_change is not None:
        logits_change -= jax.vmap(_logits, (0, None))(scores, epsilon) * (epsilon_change / epsilon)
    changes = jax.vmap(_change_of_plan)(plans, marginals, logits_change, marginals_change)
    return (plans, iterations), (changes, np.zeros(iterations.shape, jax.dtypes.float0))


def _change_of_plan(
    plan: Problem, marginals: Marginals, logits_change: Problem, marginals_change: Marginals
) -> Problem:
    unbalanced = plan * logits_change
    prompt_excess, pixel_excess = unbalanced.sum(1), unbalanced.sum(0)
    if marginals_change.prompts is not None:
        prompt_excess -= marginals_change.prompts
    if marginals_change.pixels is not None:
        pixel_excess -= marginals_change.pixels
    # With the plan as its kernel, a problem is solved by potentials of zero. So nothing else need be kept.
    solved = LinearProblem(_FixedKernel(kernel_matrix=plan, epsilon=1.0), *marginals)
    zeros = jnp.zeros_like(prompt_excess), jnp.zeros_like(pixel_excess)
    moves = _IMPLICIT_DIFF.solve((prompt_excess, pixel_excess), solved, *zeros, lse_mode=False)
    prompts, pixels = jnp.split(moves, [len(plan)])
    return plan * (logits_change + prompts[:, None] + pixels)
