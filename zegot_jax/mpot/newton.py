"""Damped Newton steps on the N prompt potentials, which give Sinkhorn a start that is already the answer.

With the pixel potentials eliminated, the dual is `mean(f) - mean_m logsumexp_n(logits + f)`, each mean weighted by its
marginal. It is concave, its gradient is the error of the prompt marginal, and its Hessian is a graph Laplacian.

The steps come in rounds. Each round makes its logits afresh from the caller's scores and the potentials found so far,
so no rounding is carried over. Cosines need one round. If the solution is very far from the start, later rounds raise
epsilon until it is near, and then lower it again (epsilon-scaling).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zegot_jax.mpot import schur
from zegot_jax.mpot.batching import varying_with
from zegot_jax.mpot.kernels import Offsets, Problem, Scalar, shifted_scores, stable_kernel
from zegot_jax.mpot.marginals import Marginals, safe_log

_MAX_STEPS = 500
# These distances are in units of epsilon.
_KERNEL_REACH = 25.0  # a move this short cannot bring back a kernel entry that underflowed, at exp(-87)
_LONG_STEP = 64.0
_LARGEST_RADIUS = 1e6
_OUTLIER = 200.0
# And these are factors of epsilon.
_HEATING, _COOLING = 8.0, 4.0
_HOTTEST = 1e14  # `Offsets` cannot resolve a longer way in float32


class Balance(NamedTuple):
    """The solution, as a kernel that has `absorbed` most of the potentials, and a `scaling` of its rows."""

    absorbed: Float[Array, " N"]  # in the units of the scores
    kernel: Problem
    scaling: Float[Array, " N"]
    kernel_error: Scalar  # the relative error that rounding may have left in the entries that carry mass
    steps: Int[Array, ""]

    def potentials(self, epsilon: Scalar) -> Float[Array, " N"]:
        return self.absorbed + epsilon * jnp.log(self.scaling)


class _Point(NamedTuple):
    potentials: Float[Array, " N"]
    dual: Scalar
    gradient: Float[Array, " N"]
    coupling: Float[Array, "N N"]


class _Search(NamedTuple):
    point: _Point
    radius: Scalar
    proposal: Float[Array, " N"]  # the next step
    steps: Int[Array, ""]


class _Setting(NamedTuple):
    """Where a round begins."""

    offsets: Offsets
    heat: Scalar  # the round's epsilon, over the caller's
    may_heat: Bool[Array, ""]
    radius: Scalar
    steps: Int[Array, ""]


class _Round(NamedTuple):
    balance: Balance
    is_last: Bool[Array, ""]
    following: _Setting


def balance_prompts(scores: Problem, marginals: Marginals, epsilon: Scalar, tolerance: float) -> Balance:
    """`scores` may hold -inf. If no plan is feasible the steps run out, and the kernel is still that of `epsilon`."""
    start = _start(scores, marginals, epsilon)
    if marginals.prompts is not None:
        scores = jnp.where(marginals.prompts[:, None] > 0, scores, -jnp.inf)
    play = functools.partial(_play_round, scores, marginals, epsilon, tolerance)
    first = play(start, is_first=True)
    return jax.lax.while_loop(
        lambda done: ~done.is_last, lambda done: play(done.following, is_first=False), varying_with(scores, first)
    ).balance


def _start(scores: Problem, marginals: Marginals, epsilon: Scalar) -> _Setting:
    """Levelling the rows' means is the better guess, but one forbidden pair ruins a mean. Then their maxima serve."""
    best = (scores if marginals.pixels is None else jnp.where(marginals.pixels > 0, scores, -jnp.inf)).max(1)
    mean = marginals.pixel_mean(scores)
    spread = (best - mean).max() / epsilon
    levels = jnp.where(spread < _OUTLIER, mean, best)
    offsets = Offsets(-levels, jnp.zeros_like(levels))
    radius = 2 + jnp.where(spread < _OUTLIER, spread / 2, 0)
    return _Setting(offsets, jnp.ones_like(epsilon), jnp.array(True), radius, jnp.zeros((), jnp.int32))


def _play_round(
    scores: Problem, marginals: Marginals, epsilon: Scalar, tolerance: float, setting: _Setting, is_first: bool
) -> _Round:
    """The first round takes two short cuts: it adds the offsets plainly, and its steps only rescale one kernel.

    Both are sound while the numbers are small. If they are not, another round follows.
    """
    offsets, heat, may_heat, radius, steps = setting
    rounding, zeros, ones = jnp.finfo(scores.dtype).eps, jnp.zeros_like(offsets.high), jnp.ones_like(offsets.high)
    log_masses = zeros if marginals.prompts is None else safe_log(marginals.prompts)
    absorbed = offsets.high + (offsets.low + epsilon * log_masses)
    if is_first:
        kernel, top = stable_kernel(scores + absorbed[:, None], epsilon)
    else:
        logits = shifted_scores(scores, offsets) * (1 / (heat * epsilon)) + log_masses[:, None]
        kernel, top = stable_kernel(logits)

    def evaluate(move: Float[Array, " N"]) -> _Point:
        if is_first:
            return _point(move, kernel, jnp.exp(move), marginals)
        weights, new_top = stable_kernel(logits + move[:, None])
        point = _point(move, weights, ones, marginals)
        return point._replace(dual=point.dual - marginals.pixel_mean(new_top - top))

    def goal(search: _Search) -> Scalar:
        # The potentials cannot move by less than their own rounding, so the error has a floor.
        stiffness = search.point.coupling.sum() - jnp.trace(search.point.coupling)
        floor = 4 + jnp.abs(search.point.potentials).max() * stiffness
        # Where a plan splits into blocks the dual is flat, and the rounding of a long sum would pass for a slope.
        is_flat = jnp.abs(search.proposal).max() > search.radius / 2
        floor += is_flat * jnp.sqrt(jnp.asarray(scores.shape[1], scores.dtype))
        return jnp.maximum(tolerance, rounding * floor)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        error = jnp.minimum(jnp.abs(search.point.gradient).sum(), _error_after_proposal(search))
        return (error > goal(search)) & (search.steps < _MAX_STEPS)

    def goes_too_far(search: _Search) -> Bool[Array, ""]:
        if is_first:
            return jnp.abs(search.point.potentials + search.proposal).max() > _KERNEL_REACH
        # A banded mask chains the prompts, and the steps along a chain add up at any epsilon.
        return may_heat & (jnp.abs(search.proposal).max() > _LONG_STEP + 2 * len(ones))

    search = jax.lax.while_loop(
        lambda search: unfinished(search) & ~goes_too_far(search),
        functools.partial(_advance, evaluate),
        varying_with(kernel, _propose(_point(zeros, kernel, ones, marginals), radius, steps)),
    )
    # A last step that is this safe needs no trial.
    is_safe = _error_after_proposal(search) <= jnp.minimum(jnp.abs(search.point.gradient).sum(), goal(search))
    is_safe &= search.steps < _MAX_STEPS
    move, steps = search.point.potentials + jnp.where(is_safe, search.proposal, 0), search.steps + is_safe

    went_far = jnp.abs(move).max() > _KERNEL_REACH
    rounded_size = jnp.abs(offsets.low).max() / epsilon + marginals.pixel_mean(jnp.abs(top))
    balance = Balance(absorbed, kernel, jnp.exp(jnp.where(went_far, 0, move)), rounding / 2 * rounded_size, steps)
    is_last = (heat == 1) & ~went_far & ~unfinished(search)
    following = setting._replace(offsets=offsets.moved(move * (heat * epsilon), marginals), steps=steps)
    if is_first:
        is_last &= rounded_size < _KERNEL_REACH
        return _Round(balance, is_last, following._replace(radius=jnp.minimum(search.radius, _LONG_STEP)))
    return _Round(balance, is_last, _rescaled(following, is_far=unfinished(search)))


def _rescaled(setting: _Setting, is_far: Bool[Array, ""]) -> _Setting:
    """Epsilon rises while the solution `is_far`. After that it only falls, and at once if no steps are left."""
    cooler = jnp.where(setting.steps < _MAX_STEPS, jnp.maximum(setting.heat / _COOLING, 1), 1)
    heat = jnp.where(is_far, setting.heat * _HEATING, cooler)
    radius = jnp.where(is_far, _LONG_STEP / 2, _LONG_STEP / 16).astype(heat.dtype)
    return setting._replace(heat=heat, may_heat=is_far & (heat < _HOTTEST), radius=radius)


def _point(
    potentials: Float[Array, " N"], kernel: Problem, scaling: Float[Array, " N"], marginals: Marginals
) -> _Point:
    totals, masses = schur.column_sums(scaling, kernel), marginals.of_prompts(kernel)
    coupling = schur.coupling(kernel, jnp.sqrt(marginals.of_pixels(kernel)) / totals) * scaling * scaling[:, None]
    dual = (masses * potentials).sum() - marginals.pixel_mean(jnp.log(totals))
    return _Point(potentials, dual, masses - coupling.sum(1), coupling)


def _propose(point: _Point, radius: Scalar, steps: Int[Array, ""]) -> _Search:
    # This damping keeps a step within `radius` where the dual is flat, and vanishes at the optimum.
    damping = jnp.abs(point.gradient).max() / radius
    return _Search(point, radius, schur.solve_laplacian(point.coupling, point.gradient, damping), steps)


def _advance(evaluate: Callable[[Array], _Point], search: _Search) -> _Search:
    point, radius, step, steps = search
    trial = evaluate(point.potentials + step)
    slope_before, slope_after = (point.gradient * step).sum(), (trial.gradient * step).sum()
    # Near the optimum the dual's gain is lost in rounding, and the slopes measure it better.
    rounding = jnp.finfo(step.dtype).eps * (1 + jnp.abs(point.dual) + jnp.abs(point.potentials).max())
    gain = jnp.where(slope_before > 100 * rounding, trial.dual - point.dual, (slope_before + slope_after) / 2)
    radius = jnp.where(gain > 0.45 * slope_before, jnp.minimum(2 * radius, _LARGEST_RADIUS), radius)
    radius = jnp.where(gain > 0.25 * slope_before, radius, jnp.minimum(radius, jnp.abs(step).max()) / 2)
    point = jax.tree.map(lambda new, old: jnp.where(gain > 0.05 * slope_before, new, old), trial, point)
    return _propose(point, radius, steps + 1)


def _error_after_proposal(search: _Search) -> Scalar:
    """Over a short step the Hessian changes by a share of about the step's range, and so does the damping."""
    shrinkage = jnp.ptp(search.proposal) * (1 + len(search.proposal) / search.radius)
    return jnp.abs(search.point.gradient).sum() * shrinkage
