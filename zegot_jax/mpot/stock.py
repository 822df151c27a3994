"""OTT's solver as it ships, for comparison."""

from typing import Any

from jaxtyping import Array, Float, Int
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.implicit_differentiation import ImplicitDiff
from ott.solvers.linear.sinkhorn import Sinkhorn

from zegot_jax.mpot.marginals import Marginals

_SETTINGS: dict[str, dict[str, Any]] = {
    "ott_default": {},
    "ott_unrolled": {"implicit_diff": None},
    # The fastest stock setting known to give finite gradients here. Kernel mode underflows for a small epsilon.
    "ott_implicit": {
        "lse_mode": False,
        "implicit_diff": ImplicitDiff(
            symmetric=True, precondition_fun=lambda x: x, solver_kwargs={"ridge_kernel": 1.0}
        ),
    },
}


def solve(
    method: str,
    scores: Float[Array, "N M"],
    marginals: Marginals,
    epsilon: Float[Array, ""] | float,
    tolerance: float,
    max_iterations: int,
) -> tuple[Float[Array, "N M"], Int[Array, ""]]:
    solver = Sinkhorn(threshold=tolerance, max_iterations=max_iterations, **_SETTINGS[method])
    out = solver(LinearProblem(Geometry(cost_matrix=1 - scores, epsilon=epsilon), *marginals))
    return out.matrix, out.n_iters
