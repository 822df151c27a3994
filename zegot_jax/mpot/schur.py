"""The N × N system that is left of a transport problem once the pixel potentials are eliminated, and its solution."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zegot_jax.mpot.batching import varying_with

_MOST_UNROLLED = 8  # unrolled steps fuse into a few kernels, where a loop costs a GPU several launches a step
_MOST_PAIRED = 6  # beyond this many prompts, a CPU's matrix product is the faster
Matrix = Float[Array, "N N"]
product = functools.partial(jnp.matmul, precision="highest")


def rebalance(
    plan: Float[Array, "N M"],
    pixel_masses: Float[Array, " M"] | None,
    prompt_excess: Float[Array, " N"],
    pixel_excess: Float[Array, " M"],
) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
    """The changes of both log scalings that take small excesses off a plan's marginals.

    These are the linearised optimality conditions. `pixel_masses` are the plan's column sums, and None is 1/M.
    """
    per_mass = (
        jnp.asarray(plan.shape[1], plan.dtype)
        if pixel_masses is None
        else 1 / jnp.where(pixel_masses > 0, pixel_masses, 1)
    )
    links = coupling(plan, jnp.sqrt(per_mass))
    prompts = solve_laplacian(links, product(plan, pixel_excess * per_mass) - prompt_excess)
    return prompts, -(pixel_excess + product(prompts, plan)) * per_mass


def column_maxima(values: Float[Array, "N M"]) -> Float[Array, " M"]:
    """As `column_sums`."""
    return values.max(0) if len(values) > _MOST_UNROLLED else functools.reduce(jnp.maximum, values)


@jax.custom_jvp
def column_sums(scaling: Float[Array, " N"], kernel: Float[Array, "N M"]) -> Float[Array, " M"]:
    """`scaling @ kernel`. A few rows are added one by one, which fuses with the arithmetic around it."""
    if len(kernel) > _MOST_UNROLLED:
        return product(scaling, kernel)
    return functools.reduce(jnp.add, map(jnp.multiply, scaling, kernel))


# The derivative of rows taken one by one would pad each of them.
column_sums.defjvps(
    lambda change, _, scaling, kernel: product(change, kernel),
    lambda change, _, scaling, kernel: product(scaling, change),
)


@jax.custom_jvp
def coupling(weights: Float[Array, "N M"], factors: Float[Array, "*M"]) -> Matrix:
    """How much each pair of prompts competes for the same pixels: the rows' inner products, after `factors`."""

    def as_matrices(weights: Array, factors: Array) -> Matrix:
        return product(weights * factors, (weights * factors).T)

    def by_pairs(weights: Array, factors: Array) -> Matrix:
        """One pass, which stores no operand."""
        scaled, rows = [row * factors for row in weights], range(len(weights))
        pairs = list(itertools.combinations_with_replacement(rows, 2))
        terms = [scaled[first] * scaled[second] for first, second in pairs]
        zeros = varying_with(terms, [jnp.zeros((), weights.dtype)] * len(pairs))
        sums = jax.lax.reduce(terms, zeros, lambda these, those: list(map(operator.add, these, those)), (0,))
        return jnp.array([[sums[pairs.index((min(row, other), max(row, other)))] for other in rows] for row in rows])

    if len(weights) > _MOST_PAIRED:
        return as_matrices(weights, factors)
    return jax.lax.platform_dependent(weights, factors, cpu=by_pairs, default=as_matrices)


@coupling.defjvp
def _coupling_change(inputs: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    scaled, change = jax.jvp(jnp.multiply, inputs, tangents)
    half = product(change, scaled.T)
    return coupling(*inputs), half + half.T


def solve_laplacian(
    weights: Matrix, right_side: Float[Array, " N"], ridge: Float[Array, ""] | float = 0.0
) -> Float[Array, " N"]:
    """Solves `(L + ridge·I) x = right_side`, where L is the graph Laplacian of `weights`.

    L is built from the off-diagonal weights, because the textbook `diag(row sums) - weights` cancels to noise on a
    sharp plan. A rank-one term removes L's null direction, the constant shift of the potentials. A plan that splits
    into blocks has one such direction for each block, and a ridge at rounding level covers those. Both are in
    proportion to each row's own size, so that they do not swamp a prompt of little mass.
    """
    identity, rounding = jnp.eye(len(weights), dtype=weights.dtype), jnp.finfo(weights.dtype).eps
    links = weights * (1 - identity)
    degrees, masses = links.sum(1), weights.sum(1)
    diagonal = degrees + ridge + 4 * rounding * (degrees + masses / 100) + rounding**2
    system = identity * diagonal - links + degrees[:, None] * (degrees / (degrees.sum() + rounding**2))
    return solve_positive_definite(system, right_side - masses * (right_side.sum() / masses.sum()))


def solve_positive_definite(matrix: Matrix, right_side: Float[Array, " N"]) -> Float[Array, " N"]:
    """Gaussian elimination, which is stable on such a matrix without pivoting.

    `jax.scipy.linalg.solve` can deadlock on a CPU. Its LAPACK call spreads a large batch over XLA's thread pool and
    waits for it on a thread of that pool, so a few calls at once leave no thread to do the work.

    The right side is kept apart from the matrix. That makes the solve linear in it, as JAX needs to transpose it, and
    XLA's GPU compiler fails on the two concatenated.
    """
    count = len(matrix)
    index = jnp.arange(count)

    def factorise(pivot: Int[Array, ""] | int, rows: Matrix) -> Matrix:
        factors = jnp.where(index > pivot, rows[:, pivot] / rows[pivot, pivot], 0)
        return rows - factors[:, None] * rows[pivot]

    upper = _for_each_pivot(factorise, matrix)

    def clear_below(pivot: Int[Array, ""] | int, values: Float[Array, " N"]) -> Float[Array, " N"]:
        # By symmetry, a row of the triangle over its pivot holds the factors that cleared that pivot's column.
        return values - jnp.where(index > pivot, upper[pivot] / upper[pivot, pivot], 0) * values[pivot]

    def substitute(done: Int[Array, ""] | int, values: Float[Array, " N"]) -> Float[Array, " N"]:
        pivot = count - 1 - done
        return values - jnp.where(index < pivot, upper[:, pivot] / upper[pivot, pivot], 0) * values[pivot]

    cleared = _for_each_pivot(clear_below, varying_with(matrix, right_side))
    return _for_each_pivot(substitute, cleared) / jnp.where(index[:, None] == index, upper, 0).sum(1)


def _for_each_pivot(step: Callable[[Any, Array], Array], values: Float[Array, "N ..."]) -> Float[Array, "N ..."]:
    """The last pivot has nothing to clear."""
    if len(values) > _MOST_UNROLLED:
        return jax.lax.fori_loop(0, len(values) - 1, step, values)
    for pivot in range(len(values) - 1):
        values = step(pivot, values)
    return values
