"""Potentials and cost, and problems with more rows than columns."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn

from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import transport_plan

ot = pytest.importorskip("ot")
RANDOM = np.random.default_rng(0)
WIDE = np.float64(problems.peaked_scores(1, 3, 10)[0]), RANDOM.uniform(1, 2, 3), RANDOM.uniform(1, 2, 10), 0.2
TALL = WIDE[0].T, WIDE[2], WIDE[1], 0.2


def ours(scores, a, b, epsilon, method="implicit"):
    return transport_plan(scores, epsilon, prompt_weights=a, pixel_weights=b, method=method)


def by_pot(scores, a, b, epsilon):
    """The potentials, centred as OTT's are, and the cost by its definition."""
    a, b = a / a.sum(), b / b.sum()
    plan, log = ot.sinkhorn(a, b, 1 - scores, epsilon, stopThr=1e-15, log=True, warn=False)
    f, g = epsilon * np.log(log["u"]), epsilon * np.log(log["v"])
    cost = (plan * (1 - scores)).sum() + epsilon * scipy.special.rel_entr(plan, np.outer(a, b)).sum()
    return np.concatenate([f - f.mean(), g + f.mean(), [cost]])


@pytest.mark.accelerator
@pytest.mark.parametrize(("inputs", "method"), [(WIDE, "implicit"), (TALL, "implicit"), (TALL, "ott_schur")])
def test_potentials_and_cost_equal_pots_and_so_do_their_derivatives(inputs, method):
    def duals(*inputs):
        out = ours(*inputs, method)
        values = jnp.concatenate([*out.potentials, out.cost[None]])
        return values, values

    jacobians, values = jax.jit(jax.jacrev(duals, range(4), has_aux=True))(*inputs)
    np.testing.assert_allclose(values, by_pot(*inputs), atol=1e-5)
    for place, jacobian in enumerate(jacobians):
        step = np.random.default_rng(place).normal(0, 1e-6, np.shape(inputs[place]))
        above, below = (by_pot(*inputs[:place], inputs[place] + s, *inputs[place + 1 :]) for s in (step, -step))
        change = np.reshape(jacobian, (len(values), -1)) @ np.ravel(step)
        np.testing.assert_allclose(change, (above - below) / 2, rtol=1e-3, atol=1e-11)


def test_they_are_in_otts_convention():
    scores, a, b, epsilon = WIDE
    problem = LinearProblem(Geometry(cost_matrix=jnp.array(1 - scores), epsilon=epsilon), a / a.sum(), b / b.sum())
    theirs, out = Sinkhorn(threshold=1e-6, recenter_potentials=True)(problem), ours(*WIDE)
    np.testing.assert_allclose(np.concatenate(out.potentials), np.concatenate([theirs.f, theirs.g]), atol=1e-5)
    assert out.cost == pytest.approx(float(theirs.reg_ot_cost), abs=1e-5)


def test_a_masked_row_has_no_potential_and_no_part_in_the_cost():
    scores, a, b, epsilon = WIDE
    out, (f, cost) = ours(np.r_[scores, scores[:1] * np.nan], np.r_[a, 0], b, epsilon), np.split(by_pot(*WIDE), [3])
    np.testing.assert_allclose(out.potentials[0], np.r_[f, -np.inf], atol=1e-5)
    assert out.cost == pytest.approx(cost[-1], abs=1e-5)


def test_a_result_unpacks_into_four_and_keeps_the_rest_when_it_is_copied():
    out = ours(*WIDE)
    plan, error, converged, iterations = out
    assert (plan.shape, error.shape, converged.dtype, iterations.dtype) == ((3, 10), (), bool, np.int32)
    for copy in (jax.device_get(out), out._replace(iterations=0), pickle.loads(pickle.dumps(out))):
        assert copy.cost == out.cost


@pytest.mark.slow
def test_a_tall_problem_costs_what_its_transpose_does():
    work = jax.jit(jax.grad(lambda scores: (transport_plan(scores).plan * scores).sum()))
    scores = problems.peaked_scores(1, 4, 4096)[0]
    wide, tall = (work.lower(problem).compile() for problem in (scores, scores.T))
    assert tall.cost_analysis()["flops"] < 1.2 * wide.cost_analysis()["flops"]
    assert tall.memory_analysis().temp_size_in_bytes < 10 * scores.nbytes
    np.testing.assert_allclose(tall(scores.T).T, wide(scores), atol=1e-8)
