"""Non-uniform marginals, padding, and derivatives beyond the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zegot_jax import ZegotError
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import batching, transport_plan

ot = pytest.importorskip("ot")
RNG = np.random.default_rng(0)
SCORES = problems.peaked_scores(3, 4, 12).astype(float)
PROMPTS, PIXELS, COTANGENT = RNG.uniform(0.05, 1, (3, 4)), RNG.uniform(0.05, 1, (3, 12)), RNG.normal(size=(4, 12))


def pot(scores, prompts, pixels, epsilon):
    masses = prompts / prompts.sum(), pixels / pixels.sum()
    return ot.sinkhorn(*masses, 1 - scores, epsilon, numItermax=100_000, stopThr=1e-15, warn=False)


@jax.jit
def weighted(scores, prompts, pixels, epsilon=0.05):
    return transport_plan(scores, epsilon, prompt_weights=prompts, pixel_weights=pixels)


@pytest.mark.accelerator
@pytest.mark.parametrize("epsilon", [0.02, 0.3])
def test_weighted_plans_equal_pot(epsilon):
    plans, errors, converged, _ = weighted(SCORES, PROMPTS**3, PIXELS, epsilon)
    assert converged.all()
    assert errors.max() < 1e-5
    for plan, *problem in zip(plans, SCORES, PROMPTS**3, PIXELS, strict=True):
        assert np.abs(plan - pot(*problem, epsilon)).sum() < 2e-5


@pytest.mark.accelerator
def test_a_zero_weight_masks_padding_whatever_it_holds():
    kept = np.ix_([1, 2, 3], range(9))
    scores, prompts, pixels = np.full((4, 12), np.nan), PROMPTS[0] * [0, 1, 1, 1], PIXELS[0] * (np.arange(12) < 9)
    scores[kept] = SCORES[0][kept]

    def value(scores, prompts, pixels):
        out = weighted(scores, prompts, pixels)
        return (out.plan * COTANGENT).sum(), out

    (gradient, *of_weights), out = jax.jit(jax.grad(value, (0, 1, 2), has_aux=True))(scores, prompts, pixels)
    expected = np.zeros((4, 12))
    expected[kept] = pot(scores[kept], prompts[1:], pixels[:9], 0.05)
    np.testing.assert_allclose(out.plan, expected, atol=1e-6)
    assert out.converged
    assert not out.plan[expected == 0].any()
    ahead, behind = (pot(scores[kept] + h * COTANGENT[kept], prompts[1:], pixels[:9], 0.05) for h in (1e-6, -1e-6))
    expected[kept] = (ahead - behind) / 2e-6  # the Jacobian is symmetric
    np.testing.assert_allclose(gradient, expected, atol=2e-5)
    assert all(np.isfinite(part).all() for part in (*of_weights, out.entropy))


@pytest.mark.parametrize("uniform", [pytest.param(True, marks=pytest.mark.slow), False])
def test_first_and_second_derivatives_equal_differences_of_pot(uniform):
    point = (SCORES[0], np.float64(0.2), *(() if uniform else (PROMPTS[0], PIXELS[0])))
    first, second = (jax.tree.map(lambda x: 0.1 * RNG.normal(size=x.shape), point) for _ in range(2))

    def reference(along_first, along_second):
        moved = [x + along_first * u + along_second * v for x, u, v in zip(point, first, second, strict=True)]
        return (COTANGENT * pot(moved[0], *(moved[2:] or (np.ones(4), np.ones(12))), moved[1])).sum()

    def value(point):
        weights = dict(zip(("prompt_weights", "pixel_weights"), point[2:], strict=False))
        return (COTANGENT * transport_plan(*point[:2], tolerance=1e-13, **weights).plan).sum()

    def dot(left, right):
        return sum(jnp.vdot(x, y) for x, y in zip(left, right, strict=True))

    def slope(point):
        return dot(jax.grad(value)(point), first)

    h = 1e-4
    curvature = (reference(h, h) - reference(h, -h) - reference(-h, h) + reference(-h, -h)) / (4 * h * h)
    with jax.enable_x64():
        forward, reverse = jax.jit(lambda p: (jax.jvp(slope, (p,), (second,)), jax.grad(slope)(p)))(point)
        assert forward[0] == pytest.approx((reference(h, 0) - reference(-h, 0)) / (2 * h), rel=1e-6)
        assert (forward[1], dot(reverse, second)) == pytest.approx((curvature, curvature), rel=1e-4)


@pytest.mark.parametrize("method", ["implicit", "ott_unrolled"])
def test_one_list_of_weights_serves_a_batch(method):
    plans = transport_plan(SCORES, 0.3, prompt_weights=[1, 2, 3, 4], method=method).plan
    np.testing.assert_allclose(plans[2], pot(SCORES[2], np.arange(1.0, 5), np.ones(12), 0.3), atol=1e-5)


@pytest.mark.parametrize("weights", [[1, 2, 3], [1, -1, 1, 1], [0, 0, 0, 0], [1, np.nan, 1, 1], np.ones((2, 4)), 1.0])
def test_bad_weights_are_named(weights):
    with pytest.raises(ZegotError, match="prompt_weights"):
        transport_plan(SCORES, prompt_weights=weights)


def test_bad_weights_under_jit_do_not_pass_for_converged():
    assert weighted(SCORES, PROMPTS * [[1], [-1], [0]], PIXELS, 0.05).converged.tolist() == [True, False, False]


def test_a_bad_epsilon_under_jit_does_not_pass_for_converged():
    assert weighted(SCORES, PROMPTS, PIXELS, np.array([0.05, -0.05, 0])).converged.tolist() == [True, False, False]


def test_epsilon_broadcasts_over_the_batch():
    epsilons = [[0.05], [0.3]]
    plans = transport_plan(np.stack([SCORES, SCORES]), epsilons).plan
    for row, column in np.ndindex(2, 3):
        expected = pot(SCORES[column], np.ones(4), np.ones(12), epsilons[row][0])
        assert np.abs(plans[row, column] - expected).sum() < 2e-5


def test_chunks_that_do_not_divide_the_batch_cover_it(monkeypatch):
    monkeypatch.setattr(batching, "_CHUNK_ENTRIES", 8)
    values = RNG.normal(size=(7, 2, 2)).astype(np.float32)
    np.testing.assert_allclose(batching.for_each_problem(jnp.trace, values), np.trace(values, axis1=1, axis2=2), 1e-6)
