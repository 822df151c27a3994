"""OTT's solver as it ships, for comparison."""

import functools
from collections.abc import Callable
from typing import Any

import jax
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

    def run(scores: Array, marginals: Marginals, epsilon: Array) -> tuple[Array, Array]:
        out = solver(LinearProblem(Geometry(cost_matrix=1 - scores, epsilon=epsilon), *marginals))
        return out.matrix, out.n_iters

    return _at_full_precision(run, scores, marginals, epsilon)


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
