"""OTT's Sinkhorn solver with a Newton start and an exact implicit gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from ott import utils
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.implicit_differentiation import ImplicitDiff
from ott.solvers.linear.sinkhorn import Sinkhorn

from zegot_jax.mpot import newton, schur

_product = functools.partial(jnp.matmul, precision="highest")


@jax.tree_util.register_pytree_node_class
class _FixedKernel(Geometry):
    """Stock `Geometry` raises its kernel to a power on each use, and multiplies at the accelerator's low precision."""

    @property
    def kernel_matrix(self) -> Float[Array, "N M"]:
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
        prompt_cotangent, pixel_cotangent = gr
        scaled = ot_prob.geom.kernel_matrix * jnp.exp(f)[:, None]
        totals = scaled.sum(0)
        shares = scaled / totals
        prompts = schur.solve_laplacian(schur.coupling(shares), prompt_cotangent - _product(shares, pixel_cotangent))
        pixels = pixel_cotangent / (totals * jnp.exp(g)) - _product(prompts, shares)
        return -jnp.concatenate([prompts, pixels])


def _identity(marginal: Any) -> Any:
    return marginal


def solve(
    scores: Float[Array, "N M"], epsilon: Float[Array, ""] | float, tolerance: float, max_iterations: int
) -> tuple[Float[Array, "N M"], Int[Array, ""]]:
    # A plan ignores any constant added to a row or a column of the cost. So the shifts below need no gradient,
    # and they leave Sinkhorn a kernel that is close to the plan itself, which is safe for any epsilon.
    frozen = jax.lax.stop_gradient
    logits = (scores - frozen(scores[0])) / epsilon
    potentials, newton_steps = newton.prompt_potentials(frozen(logits), tolerance / 10)
    kernel, _ = newton.stable_kernel(logits + potentials[:, None])

    solver = Sinkhorn(
        lse_mode=False,
        threshold=tolerance / 2,
        inner_iterations=1,
        max_iterations=max_iterations,
        implicit_diff=_SchurImplicitDiff(precondition_fun=_identity),
    )
    out = solver(LinearProblem(_FixedKernel(kernel_matrix=kernel, epsilon=1.0)))
    return kernel * jnp.exp(out.f)[:, None] * jnp.exp(out.g), newton_steps + out.n_iters
