"""Our initializer and derivative inside OTT's own Sinkhorn, against POT and float64 differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from ott.geometry.epsilon_scheduler import Epsilon
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid
from ott.geometry.pointcloud import PointCloud
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn
from ott.tools.sinkhorn_divergence import sinkdiv

from zegot_jax import ZegotError
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import NewtonInitializer, SchurImplicitDiff

ot = pytest.importorskip("ot")


def solver(**options):
    parts = {"initializer": NewtonInitializer(), "implicit_diff": SchurImplicitDiff(), "threshold": 1e-5}
    return Sinkhorn(**parts | options)


def pots_plan(cost, a, b, epsilon):
    return ot.sinkhorn(a, b, cost - cost.min(0), epsilon, numItermax=200_000, stopThr=1e-14)


def clouds(rows, columns):
    random = np.random.default_rng(0)
    points = [random.normal(0, 0.4, (count, 2)) for count in (rows, columns)]
    masses = [random.uniform(0.5, 2, count) for count in (rows, columns)]
    return (*points, *masses, np.float64(0.07)), random.normal(size=(rows, columns))


@pytest.mark.parametrize("shape", [(4, 30), (30, 4)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"lse_mode": False}, marks=pytest.mark.slow),
        pytest.param({"implicit_diff": None, "max_iterations": 10}, marks=pytest.mark.slow),
    ],
    ids=["log", "kernel", "unrolled"],
)
def test_point_clouds_have_pots_plan_and_its_slopes_in_every_input(shape, options):
    inputs, weights = clouds(*shape)

    def by_pot(x, y, a, b, epsilon):
        return pots_plan(ot.dist(x, y), 3 * a / a.sum(), 3 * b / b.sum(), epsilon)

    def by_ott(x, y, a, b, epsilon):
        problem = LinearProblem(PointCloud(x, y, epsilon=epsilon), 3 * a / a.sum(), 3 * b / b.sum())
        plan = solver(**options)(problem).matrix
        return (weights * plan).sum(), plan

    gradients, plan = jax.jit(jax.grad(by_ott, range(5), has_aux=True))(*inputs)
    assert np.abs(plan - by_pot(*inputs)).sum() < 3e-5
    for place, gradient in enumerate(map(np.float64, gradients)):
        for direction in (gradient, gradient + np.random.default_rng(place).normal(0, gradient.std(), gradient.shape)):
            step = 1e-6 * direction / np.linalg.norm(direction)
            above, below = (by_pot(*inputs[:place], inputs[place] + s, *inputs[place + 1 :]) for s in (step, -step))
            assert (gradient * step).sum() == pytest.approx((weights * (above - below)).sum() / 2, rel=1e-3)


@jax.jit
def plans_and_gradients(scores, weights, epsilon):
    def plan(problem):
        return solver()(LinearProblem(Geometry(cost_matrix=-problem, epsilon=epsilon))).matrix

    plans, pull_back = jax.vjp(jax.vmap(plan), scores)
    return plans, pull_back(weights)[0]


@pytest.mark.parametrize("epsilon", [1.0, 0.05, 0.01])
def test_peaked_scores_at_any_epsilon(epsilon):
    scores = problems.peaked_scores(4, 4, 256)
    weights = np.random.default_rng(0).standard_normal(scores.shape, np.float32)
    for problem, weight, plan, gradient in zip(
        scores, weights, *plans_and_gradients(scores, weights, epsilon), strict=True
    ):
        assert np.abs(plan - pots_plan(-np.float64(problem), ot.unif(4), ot.unif(256), epsilon)).sum() < 3e-5
        differences = problems.reference_gradient(problem, weight, epsilon)
        assert np.linalg.norm(gradient - differences) < 1e-3 * np.linalg.norm(differences)


@pytest.mark.slow
def test_one_iteration_suffices_with_an_empty_row_and_a_forbidden_pair():
    cost, a = 1 - np.float64(problems.peaked_scores(1, 4, 12)[0]), np.array([0.5, 0, 0.3, 0.2])
    cost[0, cost[0].argmin()] = np.inf
    out = solver(inner_iterations=1, max_iterations=1)(LinearProblem(Geometry(jnp.array(cost), epsilon=0.05), a))
    expected = np.insert(pots_plan(cost[a > 0], a[a > 0], ot.unif(12), 0.05), 1, 0, axis=0)
    assert np.abs(out.matrix - expected).sum() < 2e-5


@pytest.mark.slow
def test_otts_divergence_has_pots_value_and_slope():
    (x, y, *_), _ = clouds(3, 12)
    direction = np.random.default_rng(1).normal(size=x.shape)

    def by_pot(x):
        def cost(x, y):
            costs, a, b = ot.dist(x, y), ot.unif(len(x)), ot.unif(len(y))
            plan = pots_plan(costs, a, b, 0.2)
            return (plan * costs).sum() + 0.2 * scipy.special.rel_entr(plan, np.outer(a, b)).sum()

        return cost(x, y) - (cost(x, x) + cost(y, y)) / 2

    parts = {"implicit_diff": SchurImplicitDiff(), "use_danskin": False, "threshold": 1e-5}
    value, gradient = jax.jit(jax.value_and_grad(lambda x: sinkdiv(x, y, epsilon=0.2, solve_kwargs=parts)[0]))(x)
    assert value == pytest.approx(by_pot(x), abs=1e-5)
    slope = (by_pot(x + 1e-6 * direction) - by_pot(x - 1e-6 * direction)) / 2e-6
    assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-3)


def test_a_setting_of_otts_iterative_solve_is_refused_by_name():
    with pytest.raises(ZegotError, match="no setting solver_kwargs"):
        SchurImplicitDiff().replace(solver_kwargs={"rtol": 1e-3})


def small(**options):
    return Geometry(cost_matrix=jnp.eye(3), **options)


@pytest.mark.parametrize("plug_in", [NewtonInitializer(), SchurImplicitDiff()], ids=type)
@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: LinearProblem(small(), tau_a=0.9), "an unbalanced problem"),
        (lambda: LinearProblem(small(), a=jnp.ones(3)), "a sums to 3, and b to 1"),
        (lambda: LinearProblem(Geometry(jnp.eye(3, dtype=jnp.bfloat16))), "bfloat16"),
        (lambda: LinearProblem(Grid(grid_size=(2, 2))), "a Grid"),
        (lambda: LinearProblem(PointCloud(jnp.ones((2000, 1)))), "neither side"),
    ],
)
def test_what_they_cannot_serve_is_refused_by_name(plug_in, problem, cause):
    f = jnp.zeros(3)
    with pytest.raises(ZegotError, match=f"{type(plug_in).__name__} cannot serve .*{cause}"):
        plug_in(problem(), True) if callable(plug_in) else plug_in.solve((f, f), problem(), f, f, True)


@pytest.mark.slow
def test_refusals_reach_the_caller_of_otts_solver():
    with pytest.raises(ZegotError, match="a schedule for epsilon"):
        solver()(LinearProblem(small(epsilon=Epsilon(0.1, init=10, decay=0.5))))
    unbalanced = Sinkhorn(implicit_diff=SchurImplicitDiff())
    with pytest.raises(ZegotError, match="SchurImplicitDiff cannot serve an unbalanced problem"):
        jax.grad(lambda cost: unbalanced(LinearProblem(Geometry(cost), tau_b=0.5)).matrix.sum())(jnp.eye(3))
