"""Costs that are not cosines: forbidden pairs, bands, large offsets, and problems that have no plan."""

import jax
import numpy as np
import pytest

from tests.mpot.random_problems import LOWEST, verdicts_of
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import transport_plan

SCORES = problems.peaked_scores(1, 4, 16)[0]


def failures(verdicts):
    return {seed: verdict for seed, verdict in verdicts.items() if verdict != "right"}


@pytest.mark.slow
@pytest.mark.accelerator
@pytest.mark.parametrize(("method", "shape", "weighted"), [("implicit", (48, 5), True), ("ott_schur", (4, 64), False)])
def test_random_problems_have_pots_plans_costs_and_slopes(method, shape, weighted):
    assert failures(verdicts_of(method, range(100), shape, weighted)) == {}


@pytest.mark.slow
@pytest.mark.accelerator
def test_the_plug_ins_are_right_on_random_problems_where_stock_ott_is():
    stock, ours = (verdicts_of(name, range(60), (48, 5), True) for name in ("stock", "plug-ins"))
    handled = {seed: ours[seed] for seed, verdict in stock.items() if verdict == "right"}
    assert len(handled) > 20
    assert failures(handled) == {}


def changed(place, value):
    scores = SCORES.copy()
    scores[place] = value
    return scores


@jax.jit
def solved_with_gradient(scores):
    def loss(scores):
        out = transport_plan(scores, method="ott_schur")
        return (out.plan * scores).sum(), out

    return jax.grad(loss, has_aux=True)(scores)[::-1]


@pytest.mark.parametrize(
    "scores",
    [
        changed(np.s_[0], -np.inf),
        changed(np.s_[:, 0], -np.inf),
        changed(np.s_[0, 3:], -np.inf),  # the prompt needs the mass of four pixels
        changed(np.s_[1:, :5], -np.inf),
        changed(np.s_[0, 0], np.inf),
    ],
)
def test_a_problem_with_no_plan_has_not_converged(scores):
    assert not solved_with_gradient(scores)[0].converged


@pytest.mark.parametrize("place", [np.s_[0], np.s_[1], np.s_[:, 0]])
@pytest.mark.parametrize("fill", [-1e9, LOWEST])
def test_a_filled_row_or_column_is_only_an_offset(place, fill):
    out, _ = solved_with_gradient(changed(place, fill))
    assert out.converged
    assert np.abs(out.plan - problems.reference_plan(changed(place, 0), 0.05)).sum() < 1e-5
    assert out.cost == pytest.approx(-float(fill) * SCORES[place].size / SCORES.size, rel=1e-5)


def test_a_loss_may_multiply_the_plan_by_the_lowest_float():
    (_, found), (_, expected) = (solved_with_gradient(changed(np.s_[0, :4], fill)) for fill in (LOWEST, -50))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_right_marginals_do_not_pass_for_converged_once_rounding_has_changed_the_problem():
    """Two prompts must take filled pairs, whatever the fill. The potentials of the other two are as large as both."""

    def chained(fill, forbidden):
        scores = np.full((4, 16), forbidden, np.float32)
        scores[0, :2], scores[0, 2:6], scores[1, 2:6], scores[1, 6:] = 0, fill, 0, fill / 3
        scores[2:, 6:] = SCORES[2:, 6:]
        return scores

    expected = problems.reference_plan(chained(0, -9), 0.05)
    outs = {fill: solved_with_gradient(chained(-fill, -np.inf))[0] for fill in np.geomspace(10, 1e13, 120)}
    assert all(out.converged for fill, out in outs.items() if fill < 1e8)
    errors = {fill: np.abs(out.plan - expected).sum() for fill, out in outs.items()}
    assert max(errors[fill] for fill, out in outs.items() if out.marginal_error < 1e-5) > 2e-5
    assert max(errors[fill] for fill, out in outs.items() if out.converged) < 2e-5


@pytest.mark.parametrize("method", ["implicit", pytest.param("ott_schur", marks=pytest.mark.slow)])
def test_sound_input_raises_nothing_when_jax_looks_for_nans(method):
    def cost(scores, epsilon, weights):
        return transport_plan(scores, epsilon, prompt_weights=[1, 0, 2, 1], pixel_weights=weights, method=method).cost

    scores, weights = changed(np.s_[0, :2], -np.inf), np.float32(np.arange(16) < 9)
    with jax.debug_nans(True):
        gradient, *_ = jax.grad(cost, (0, 1, 2))(scores, 0.05, weights)
    np.testing.assert_allclose(gradient.sum(1), [-0.25, 0, -0.5, -0.25], atol=1e-5)
