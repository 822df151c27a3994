import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from zegot_jax import ZegotError
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import newton, sinkhorn, transport_plan
from zegot_jax.mpot.marginals import Marginals

ot = pytest.importorskip("ot")
PIXELS = 48
EPSILONS = (0.01, 0.05, 0.3, 1.0)


def three_kinds(prompts):
    flat, peaked = (
        make(1, prompts, PIXELS, seed=prompts)[0] for make in (problems.flat_scores, problems.peaked_scores)
    )
    return np.stack([flat, peaked, np.repeat(peaked[:1], prompts, axis=0)])


@jax.jit
def plan_and_gradient(scores, weights, epsilon):
    out, pullback = jax.vjp(lambda s: transport_plan(s, epsilon).plan, scores)
    return out, pullback(weights)[0]


@pytest.mark.accelerator
@pytest.mark.parametrize("prompts", [1, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 5, 6, 7, 8))])
def test_plans_equal_pot_and_gradients_equal_finite_differences(prompts):
    scores = three_kinds(prompts)
    weights = np.random.default_rng(0).standard_normal(scores.shape, np.float32)
    for epsilon in EPSILONS:
        plans, gradients = plan_and_gradient(scores, weights, epsilon)
        for problem, weight, plan, gradient in zip(scores, weights, plans, gradients, strict=True):
            cost = 1 - problem.astype(float)
            expected = ot.sinkhorn(ot.unif(prompts), ot.unif(PIXELS), cost, epsilon, numItermax=200_000, stopThr=1e-8)
            assert np.abs(plan - expected).sum() < 2e-5
            differences = problems.reference_gradient(problem, weight, epsilon)
            assert np.linalg.norm(gradient - differences) < 1e-4 * np.linalg.norm(differences) + 1e-5


def test_the_gradient_equals_differences_of_pot_entry_by_entry():
    scores, weights = problems.peaked_scores(1, 3, 6)[0].astype(float), np.random.default_rng(0).normal(size=(3, 6))

    def value(s):
        return (weights * ot.sinkhorn(ot.unif(3), ot.unif(6), 1 - s, 0.2, stopThr=1e-15, warn=False)).sum()

    steps = 1e-6 * np.eye(18).reshape(18, 3, 6)
    expected = np.reshape([(value(scores + step) - value(scores - step)) / 2e-6 for step in steps], (3, 6))
    np.testing.assert_allclose(problems.reference_gradient(scores, weights, 0.2), expected, atol=1e-6)
    with jax.enable_x64():
        gradient = jax.grad(lambda s: (weights * transport_plan(s, 0.2, tolerance=1e-12).plan).sum())(scores)
        np.testing.assert_allclose(gradient, expected, atol=1e-8)


@pytest.mark.slow
def test_a_plan_does_not_depend_on_the_rest_of_its_batch():
    scores = np.concatenate([three_kinds(4), problems.peaked_scores(3, 4, PIXELS) * 3]).reshape(2, 3, 4, PIXELS)
    spoiled = scores.copy()
    spoiled[1] = np.nan
    together, beside_nan, mapped = transport_plan(scores), transport_plan(spoiled), jax.vmap(transport_plan)(scores)
    np.testing.assert_array_equal(beside_nan.plan[0], together.plan[0])
    assert beside_nan.converged.tolist() == [[True] * 3, [False] * 3]
    np.testing.assert_allclose(mapped.plan, together.plan, atol=1e-7)
    for index in np.ndindex(2, 3):
        np.testing.assert_allclose(transport_plan(scores[index]).plan, together.plan[index], atol=1e-7)


@pytest.mark.slow
@pytest.mark.accelerator
def test_a_batch_at_the_true_size_equals_the_reference():
    scores = problems.peaked_scores(601, 4, 1024)  # a CPU takes these in chunks
    weights = np.random.default_rng(0).standard_normal(scores.shape, np.float32)
    plans, gradients = plan_and_gradient(scores, weights, 0.05)
    for index in (0, 300, 600):
        np.testing.assert_allclose(plans[index], problems.reference_plan(scores[index], 0.05), atol=1e-8)
        np.testing.assert_allclose(
            gradients[index], problems.reference_gradient(scores[index], weights[index], 0.05), atol=1e-6
        )


@pytest.mark.accelerator
@pytest.mark.parametrize("epsilon", [0.001, 0.01, 0.05])
def test_plans_that_split_into_blocks(epsilon):
    even = np.kron(np.eye(4), np.ones(12)) * 2 - 1
    paired = np.kron(np.eye(2), np.ones((2, 24))) * 2 - 1
    uneven = (np.arange(4)[:, None] == np.repeat(np.arange(4), [30, 10, 7, 1])) * 2.0 - 1
    scores = np.stack([even, paired, uneven]).astype(np.float32)
    plans, gradients = plan_and_gradient(
        scores, np.float32(np.random.default_rng(0).normal(size=scores.shape)), epsilon
    )
    np.testing.assert_allclose(plans[0], (even > 0) / 48, atol=1e-7)
    np.testing.assert_allclose(plans[1], (paired > 0) / 96, atol=1e-7)
    np.testing.assert_allclose(plans[2].sum(1), 0.25, atol=2e-5)
    assert np.isfinite(gradients).all()
    assert np.abs(gradients[0]).max() < 1e-4


@pytest.mark.parametrize("method", ["implicit", pytest.param("ott_schur", marks=pytest.mark.slow)])
def test_a_loose_tolerance_does_not_spoil_the_gradient_of_a_plan_in_blocks(method):
    scores = problems.peaked_scores(8, 4, PIXELS) - np.float32(9 * np.kron(1 - np.eye(2), np.ones((2, 24))))
    weights = np.random.default_rng(0).standard_normal(scores.shape, np.float32)
    gradients = jax.jit(jax.grad(lambda s: (transport_plan(s, method=method, tolerance=1e-2).plan * weights).sum()))
    for problem, weight, gradient in zip(scores, weights, gradients(scores), strict=True):
        assert 0.05 * np.abs(gradient - problems.reference_gradient(problem, weight, 0.05)).sum() < 1e-2


def test_newton_alone_balances_the_prompts_near_to_and_far_from_its_start():
    scores = problems.peaked_scores(64, 4, 256)

    def balance(problem, epsilon):
        found = newton.balance_prompts(problem, Marginals(), epsilon, 1e-6)
        return found.potentials(epsilon), found.steps

    balanced = jax.jit(jax.vmap(balance, (0, None)))
    for epsilon, most_steps in (0.002, 50), (0.05, 12):
        potentials, steps = balanced(scores, jnp.float32(epsilon))
        moves = np.ptp(potentials + scores.mean(2), axis=1) / epsilon
        assert (np.median(moves) > 2 * newton._KERNEL_REACH) == (epsilon < 0.01)
        masses = scipy.special.softmax((scores + np.float64(potentials)[..., None]) / epsilon, axis=1).mean(2)
        assert np.abs(masses - 1 / 4).sum(1).max() < 1e-5
        assert steps.max() < most_steps


def test_sinkhorn_finishes_the_job_when_newton_gives_up_and_says_if_its_kernel_had_underflowed(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 0)
    easy = problems.peaked_scores(1, 3, 6)[0]
    # The maxima are level, but the second row must be scaled by exp(82), and then its exp(-88) should carry mass.
    far = (
        np.float32([[0] * 6, [0, -8.2, -8.2, -8.8, -99, -99], [0] * 6]) + np.float32([[-99], [0], [-99]]) * np.eye(6)[0]
    )
    solve = jax.jit(sinkhorn.solve_with_our_rule, static_argnums=(3, 4))
    out = solve(np.float32([easy, far]), Marginals(), jnp.full(2, 0.1), 1e-5, 1000)
    assert out.iterations[0] > 5
    assert np.abs(out.plan[0] - problems.reference_plan(easy, 0.1)).sum() < 1e-4
    assert out.kernel_error[0] < 1e-5 < 1e-4 < out.kernel_error[1]


def test_the_marginal_error_reports_an_unfinished_plan():
    out = transport_plan(problems.peaked_scores(1, 4, PIXELS)[0], 0.01, method="ott_unrolled", max_iterations=10)
    by_hand = np.abs(out.plan.sum(1) - 1 / 4).sum() + np.abs(out.plan.sum(0) - 1 / PIXELS).sum()
    assert out.marginal_error == pytest.approx(by_hand, rel=1e-4)
    assert by_hand > 0.01
    assert not out.converged


def test_entropy_runs_from_one_for_a_uniform_plan_to_zero_for_a_hard_one():
    scores = np.stack([np.zeros((2, 2)), np.eye(2), np.eye(2) * 0.05 * np.log(3)])
    np.testing.assert_allclose(transport_plan(scores).entropy, [1, 0, 0.811278], atol=1e-4)


@pytest.mark.slow
@pytest.mark.accelerator
@pytest.mark.parametrize("method", ["constant", "ott_schur", "ott_implicit", "ott_unrolled"])
def test_the_other_methods(method):
    scores = problems.flat_scores(1, 4, PIXELS)[0]
    weights = np.random.default_rng(0).standard_normal(scores.shape, np.float32)
    plan, pullback = jax.vjp(lambda s: transport_plan(s, method=method).plan, scores)
    np.testing.assert_allclose(plan, problems.reference_plan(scores, 0.05), atol=1e-6)
    expected = problems.reference_gradient(scores, weights, 0.05) * (method != "constant")
    np.testing.assert_allclose(pullback(weights)[0], expected, atol=2e-4)


def test_narrow_types_are_solved_in_float32():
    for dtype, shape in itertools.product((jnp.bfloat16, jnp.int32), ((3, 5), (4, 1))):
        plan = transport_plan(jnp.zeros(shape, dtype)).plan
        assert plan.dtype == jnp.float32
        np.testing.assert_allclose(plan, 1 / np.prod(shape), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (functools.partial(transport_plan, np.zeros(4)), "shape"),
        (functools.partial(transport_plan, np.zeros((0, 4))), "shape"),
        (functools.partial(transport_plan, np.zeros((2, 4)), 0.0), "epsilon"),
        (functools.partial(transport_plan, np.zeros((2, 2, 4)), [0.1, np.nan]), "epsilon must be positive"),
        (functools.partial(transport_plan, np.zeros((2, 2, 4)), [0.1, 0.1, 0.1]), r"epsilon has shape \(3,\)"),
        (functools.partial(transport_plan, np.zeros((2, 4)), method="fast"), "choose one of"),
        (functools.partial(transport_plan, np.zeros((2, 4)), max_iterations=0), "max_iterations"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ZegotError, match=message):
        call()


@pytest.mark.parametrize("method", ["implicit", "ott_schur", "ott_implicit", "ott_default"])  # `ott_unrolled` only adds
def test_every_product_asks_for_full_precision_in_both_passes(method):
    objective = jax.value_and_grad(lambda scores: (transport_plan(scores, method=method).plan * scores).sum())
    lines = jax.jit(objective).lower(np.zeros((2, 4, 9), np.float32)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert [product for product in products if "[HIGHEST, HIGHEST]" not in product] == []
