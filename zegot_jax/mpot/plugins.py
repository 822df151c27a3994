"""Newton's start and the Schur complement's derivative, as parts of OTT's own `Sinkhorn`.

    Sinkhorn(initializer=NewtonInitializer(), implicit_diff=SchurImplicitDiff())(problem)

Both serve any balanced problem with one small side, and either works without the other.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ott.geometry.grid import Grid
from ott.initializers.linear.initializers import SinkhornInitializer
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.implicit_differentiation import ImplicitDiff

from zegot_jax.errors import ZegotError
from zegot_jax.mpot import implicit, newton, schur
from zegot_jax.mpot.duals import centre_of, dual_potentials
from zegot_jax.mpot.implicit import Solution
from zegot_jax.mpot.kernels import Problem, Scalar
from zegot_jax.mpot.marginals import Marginals, safe_log

_LARGEST_SMALL_SIDE = 1024  # a step costs its cube
_HARMLESS_SHIFT = 20  # in units of epsilon
Pair = tuple[Float[Array, " n"], Float[Array, " m"]]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class NewtonInitializer(SinkhornInitializer):
    """Starts Sinkhorn at the solution, which damped Newton steps on the smaller side's potentials find.

    The start has the solution's derivative, so unrolled differentiation is right from the first iteration too.

    Args:
        tolerance: The L1 error of the marginals at which the steps stop. Zero goes on to the level of rounding.

    Raises:
        ZegotError: When called on a problem that is unbalanced, has no small side, has no cost matrix, is in
            16-bit floats, or has a schedule for epsilon.

    References:
        It is an `ott.initializers.linear.initializers.SinkhornInitializer`, and docs/mpot.md derives the steps.
    """

    tolerance: float = 0.0

    def __call__(self, ot_prob: LinearProblem, lse_mode: bool, rng: Any = None) -> Pair:
        f, g = self._start(ot_prob, lse_mode)
        absent = -jnp.inf if lse_mode else 0
        return jnp.where(ot_prob.a > 0, f, absent), jnp.where(ot_prob.b > 0, g, absent)

    def init_fu(self, ot_prob: LinearProblem, lse_mode: bool, rng: Any = None) -> Float[Array, " n"]:
        return self._start(ot_prob, lse_mode)[0]

    def init_gv(self, ot_prob: LinearProblem, lse_mode: bool, rng: Any = None) -> Float[Array, " m"]:
        return self._start(ot_prob, lse_mode)[1]

    def _start(self, problem: LinearProblem, lse_mode: bool) -> Pair:
        _require_served(self, problem)
        if problem.geom.epsilon_scheduler.init != 1:
            raise ZegotError(
                "NewtonInitializer cannot serve a schedule for epsilon, whose first iterations would leave its start. "
                "Give the geometry the final epsilon as a number: the start needs no schedule."
            )
        mass = 1 if problem.is_uniform else problem.a.sum()
        marginals = Marginals() if problem.is_uniform else Marginals(problem.a / mass, problem.b / problem.b.sum())
        if lse_mode:
            scores, given = -jnp.asarray(problem.geom.cost_matrix), problem.epsilon
        else:
            kernel = problem.geom.kernel_matrix
            scores, given = jnp.where(kernel == 0, -jnp.inf, safe_log(kernel)), 1
        epsilon = jnp.asarray(given, scores.dtype)
        f, g = _newton_potentials(marginals.masked(scores), marginals, epsilon, self.tolerance)
        g += epsilon * jnp.log(mass)
        return (f, g) if lse_mode else (jnp.exp(f), jnp.exp(g))

    def tree_flatten(self) -> tuple[list[Any], dict[str, Any]]:
        return [], {"tolerance": self.tolerance}


@jax.jit(static_argnums=3)
def _newton_potentials(scores: Problem, marginals: Marginals, epsilon: Scalar, tolerance: float) -> Pair:
    def by_newton(scores: Problem, masses: Marginals, epsilon: Scalar) -> Solution:
        found = newton.balance_prompts(scores, masses, epsilon, tolerance)
        pixels = masses.of_pixels(scores) / schur.column_sums(found.scaling, found.kernel)
        plan = found.kernel * found.scaling[:, None] * pixels
        return Solution(plan, found.potentials(epsilon), found.steps, found.kernel_error)

    is_tall = scores.shape[0] > scores.shape[1]
    wide = (scores.T, marginals.transposed, epsilon) if is_tall else (scores, marginals, epsilon)
    (plan,), (known,), *_ = implicit.solve(by_newton, *jax.tree.map(lambda part: part[None], wide))
    f, g = dual_potentials(scores, plan.T if is_tall else plan, epsilon, known, of_pixels=is_tall)
    # Centring would spread one row's large offset over all of f and g, and OTT's sums of them would lose digits.
    masses = marginals.of_prompts(scores)
    centre, typical = centre_of(f, masses), f[jnp.where(masses > 0, jnp.abs(f - (masses * f).sum()), jnp.inf).argmin()]
    centre = jnp.where(jnp.abs(centre - typical) < _HARMLESS_SHIFT * epsilon, centre, typical)
    return f - centre, g + centre


def _identity(values: Array) -> Array:
    return values


@jax.tree_util.register_pytree_node_class
class SchurImplicitDiff(ImplicitDiff):
    """OTT's implicit differentiation, with a direct solve of the Schur complement on the smaller side.

    The optimality conditions are singular, and on a sharp plan OTT's iterative solve of them fails. Potentials are
    defined up to a constant, and are differentiated as `Sinkhorn(recenter_potentials=True)` gives them.

    Raises:
        ZegotError: When the gradient is taken of a problem that is unbalanced, has no small side, has no cost
            matrix, or is in 16-bit floats.

    References:
        It replaces the linear solve of `ott.solvers.linear.implicit_differentiation.ImplicitDiff`; see docs/mpot.md.
    """

    def __init__(self) -> None:
        super().__init__(symmetric=True, precondition_fun=_identity)  # type: ignore[call-arg]

    def replace(self, **changes: Any) -> "SchurImplicitDiff":
        """OTT's divergence marks some of its problems as `symmetric`. The direct solve is the same for those."""
        if others := sorted(changes.keys() - {"symmetric"}):
            raise ZegotError(f"SchurImplicitDiff has no setting {others[0]}, since it uses no iterative solver.")
        return self

    def solve(
        self, gr: Pair, ot_prob: LinearProblem, f: Float[Array, " n"], g: Float[Array, " m"], lse_mode: bool
    ) -> Float[Array, " n_plus_m"]:
        """Applies minus the inverse Jacobian of the optimality conditions to the potentials' cotangents `gr`."""
        _require_served(self, ot_prob)
        geometry, has_mass = ot_prob.geom, ot_prob.a > 0
        if lse_mode:
            plan = geometry.transport_from_potentials(f, g)
        else:
            plan = geometry.transport_from_scalings(*map(geometry.scaling_from_potential, (f, g)))
        of_rows, of_columns = jnp.where(has_mass, gr[0], 0), jnp.where(ot_prob.b > 0, gr[1], 0)
        of_rows -= has_mass * (of_rows.sum() - of_columns.sum()) / has_mass.sum()  # what recentring takes off
        # The ridge of the solve is made for a plan of unit mass.
        mass = 1 if ot_prob.is_uniform else ot_prob.a.sum()
        plan /= mass
        if len(f) > len(g):
            columns, rows = schur.rebalance(plan.T, plan.sum(1), of_columns, of_rows)
        else:
            rows, columns = schur.rebalance(plan, self._column_sums(plan, ot_prob), of_rows, of_columns)
        return jnp.concatenate([rows, columns]) * (geometry.epsilon / mass)

    def _column_sums(self, plan: Problem, problem: LinearProblem) -> Float[Array, " m"] | None:
        """The plan's own. If it splits into blocks, the solve would magnify their small difference from `b`."""
        return plan.sum(0)

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "SchurImplicitDiff":
        return cls()


def _require_served(plug_in: object, problem: LinearProblem) -> None:
    def refuse(what: str) -> None:
        raise ZegotError(f"{type(plug_in).__name__} cannot serve {what}. Use OTT's default in its place.")

    if not problem.is_balanced:
        refuse(f"an unbalanced problem (tau_a={problem.tau_a}, tau_b={problem.tau_b})")
    if isinstance(problem.geom, Grid):
        refuse("a Grid, which has no cost matrix")
    if problem.dtype in (jnp.bfloat16, jnp.float16):
        raise ZegotError(
            f"{type(plug_in).__name__} cannot serve a geometry in {problem.dtype}, which has too few digits for OTT's "
            "iterations to converge. Cast its costs or points to float32."
        )
    if min(problem.geom.shape) > _LARGEST_SMALL_SIDE:
        refuse(f"a problem of shape {problem.geom.shape}, since neither side is as small as {_LARGEST_SMALL_SIDE}")
    if not any(isinstance(masses, jax.core.Tracer) for masses in (problem.a, problem.b)):
        first, second = (np.asarray(masses, float).sum() for masses in (problem.a, problem.b))
        if not np.isclose(first, second, rtol=1e-3, atol=0):
            raise ZegotError(
                f"{type(plug_in).__name__} cannot serve an unbalanced problem: a sums to {first:.6g}, and b to "
                f"{second:.6g}. Scale them to the same sum."
            )
