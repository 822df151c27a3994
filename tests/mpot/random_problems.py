"""Seeded hard problems, their answers from POT in float64, and how far a solver is from those.

The tests draw a few hundred. `python -m tests.mpot.random_problems COUNT` draws COUNT for each of many shapes.
"""

import collections
import functools
import itertools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn

from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot import NewtonInitializer, SchurImplicitDiff, transport_plan

ot = pytest.importorskip("ot")
LOWEST = np.finfo(np.float32).min
# Plans are in L1. Slopes are in units of epsilon, or of a weight's own size, where they are about 1.
BOUNDS = {"plan": 5e-5, "cost": 5e-5, "scores": 1e-3, "epsilon": 1e-3, "weights": 2e-3, "cost slopes": 1e-3}


class Draw(NamedTuple):
    scores: np.ndarray
    epsilon: np.ndarray
    a: np.ndarray
    b: np.ndarray
    cotangent: np.ndarray
    reach: float  # no potential is much larger


def draw(seed, shape, weighted):
    random = np.random.default_rng([seed, *shape])
    scale = 10 ** random.uniform(-4, 4) if random.random() < 0.5 else 1
    a, b = (draw_weights(random, size) if weighted else np.ones(size, np.float32) for size in shape)
    scores = [
        problems.flat_scores(1, *shape, seed)[0] * 10,
        problems.peaked_scores(1, *shape, seed)[0],
        random.uniform(size=shape),
        -ot.dist(*(random.normal(0, 0.4, (size, 2)) for size in shape)),
        random.integers(2, size=shape),
    ][random.integers(5)].astype(float)
    for part in (shape[0], 1), (1, shape[1]), (1, 1), shape:
        if random.random() < 0.2:
            chosen = random.random(part) < random.choice([1 / np.prod(part), 0.5 if part != shape else 0])
            scores += chosen * random.normal(size=part) * 10 ** random.uniform(0, random.choice([2, 8]))
    reach = np.ptp(scores) * scale
    fill = random.choice([-np.inf, LOWEST, *(-(10.0**power) * scale for power in (1, 2, 4, 5, 6, 9))])
    scores = np.where(draw_allowed(random, a, b), scores * scale, fill)
    reach += np.abs(scores[scores > LOWEST]).max()
    epsilon = scale * 10 ** random.uniform(-2.5, 0.5)
    return Draw(np.float32(scores), np.float32(epsilon), a, b, random.standard_normal(shape, np.float32), reach)


def draw_weights(random, size):
    """The zeros also vary the shape, with no new compilation."""
    weights = np.exp(random.normal(0, random.choice([0.01, 0.5, 3]), size))
    weights[random.permutation(size)[: random.integers(size) * (random.random() < 0.4)]] = 0
    return np.float32(weights)


def draw_allowed(random, a, b):
    """Every mask holds the north-west corner rule's plan, and so is feasible. Some hold nothing else."""
    rows, columns = (np.r_[0, np.cumsum(masses, dtype=float)] / masses.sum(dtype=float) for masses in (a, b))
    ahead, behind = rows[:-1, None] - columns[1:], columns[:-1] - rows[1:, None]
    gap = np.maximum(ahead, behind) + 1e-12
    masks = [True, True, random.random(gap.shape) < random.choice([0.2, 0.8]), gap < random.uniform(0, 0.3)]
    masks += [ahead < -1e-12, False]
    return (gap < 0) | masks[random.integers(len(masks))]


def balanced(logits, a, b, goal):
    """Newton's method with a line search. It only adds constants to rows and columns, so POT has the same problem."""
    if len(a) > len(b):
        return balanced(logits.T, b, a, goal).T
    for _ in range(300):
        logits = logits - logits.max(0)
        logits -= np.log(np.exp(logits.astype(float)).sum(0))
        narrow = logits.astype(float)
        shares = np.exp(narrow)
        excess = shares @ b - a
        if np.abs(excess).sum() < goal:
            break
        links = (shares * b) @ shares.T * (1 - np.eye(len(a)))
        step = np.linalg.solve(np.diag(links.sum(1) + np.abs(excess).max() / 30 + 1e-15) - links, -excess)
        for _ in range(20):
            moved = np.exp(narrow + step[:, None])
            if (moved / moved.sum(0) @ b - a) @ step < -0.1 * excess @ step:
                break
            step /= 2
        logits = logits + step[:, None]
    return logits + np.log(b)


def pots_plan(logits, a, b):
    """POT's iterations alone would take millions on some of these, so it starts close. It must confirm the plan."""
    start = balanced(logits, a, b, 1e-13).astype(float)
    with warnings.catch_warnings(action="error", category=UserWarning):
        return ot.sinkhorn(a, b, -start, 1, "sinkhorn_log", stopThr=1e-11, warmstart=(0 * a, 0 * b))


class Answer(NamedTuple):
    plan: np.ndarray
    cost: float
    cost_scale: float
    divergence: float  # the cost's slope in epsilon
    of_scores: np.ndarray
    of_epsilon: float
    of_weights: float | None  # along `weight_directions`


def weight_directions(drawn):
    return drawn.a * drawn.cotangent[:, 0], drawn.b * drawn.cotangent[0]


@functools.cache
def answered(seed, shape, weighted):
    drawn = draw(seed, shape, weighted)
    kept, epsilon = np.ix_(drawn.a > 0, drawn.b > 0), float(drawn.epsilon)
    weights = [np.float64(masses[masses > 0]) for masses in (drawn.a, drawn.b)]
    a, b = (masses / masses.sum() for masses in weights)
    scores, cotangent = np.float64(drawn.scores[kept]), np.float64(drawn.cotangent[kept])
    stages = max(0, int(np.log(1 + drawn.reach / epsilon) / np.log(4)))
    logits = np.longdouble(np.where(scores > LOWEST, scores, -np.inf)) / epsilon / 4**stages
    for _ in range(stages):
        logits = 4 * balanced(logits, a, b, 1e-9)
    logits = balanced(logits, a, b, 1e-13)
    plan = pots_plan(logits, a, b)

    def slope(plan_at, step=1e-5):
        return (plan_at(step) - plan_at(-step)) / (2 * step)

    def reweighted(step):
        ways = (way[masses > 0] for way, masses in zip(weight_directions(drawn), (drawn.a, drawn.b), strict=True))
        moved = [masses + step * way for masses, way in zip(weights, ways, strict=True)]
        return (cotangent * pots_plan(logits, *(masses / masses.sum() for masses in moved))).sum()

    def whole(values):
        padded = np.zeros(shape)
        padded[kept] = values
        return padded

    # A plan that all but splits into blocks has a kink in the weights, or no feasible neighbour.
    links = (plan / b) @ plan.T / np.sqrt(np.outer(a, a))
    is_smooth = weighted and (min(plan.shape) == 1 or np.linalg.eigvalsh(links)[-2] < 1 - 1e-3)
    paid, divergence = plan * np.where(plan > 1e-10, 1 - scores, 0), scipy.special.rel_entr(plan, np.outer(a, b)).sum()
    return drawn, Answer(
        whole(plan),
        paid.sum() + epsilon * divergence,
        1 + epsilon + np.abs(paid).sum(),
        divergence,
        whole(slope(lambda step: pots_plan(logits + step * cotangent, a, b))),  # the Jacobian is symmetric
        slope(lambda step: (cotangent * pots_plan(logits / (1 + step), a, b)).sum()),
        slope(reweighted, 1e-6) if is_smooth else None,
    )


def by_transport_plan(method):
    def solve(scores, epsilon, a, b):
        out = transport_plan(scores, epsilon, prompt_weights=a, pixel_weights=b, method=method)
        return (out.plan, out.cost), out.converged

    return solve


def by_ott(**parts):
    def solve_one(scores, epsilon, a, b):
        masses = (None, None) if a is None else (a / a.sum(), b / b.sum())
        out = Sinkhorn(**parts)(LinearProblem(Geometry(-scores, epsilon=epsilon), *masses))
        return (out.matrix, 1 + out.reg_ot_cost), out.converged

    return jax.vmap(solve_one)


SOLVERS = {
    "implicit": by_transport_plan("implicit"),
    "ott_schur": by_transport_plan("ott_schur"),
    # OTT's own rounding is often about 1e-5, and then luck decides whether it meets that threshold. Stock OTT needs it
    # for an accurate plan. The plug-ins are held to the same accuracy without it.
    "plug-ins": by_ott(
        threshold=1e-4, max_iterations=100, initializer=NewtonInitializer(), implicit_diff=SchurImplicitDiff()
    ),
    "stock": by_ott(threshold=1e-5),
}


@functools.partial(jax.jit, static_argnums=0)
def solved(name, inputs, cotangents):
    with jax.default_matmul_precision("highest"):
        if name == "stock":  # its own gradient fails on most of these
            return *SOLVERS[name](*inputs), None
        values, pull_back, converged = jax.vjp(SOLVERS[name], *inputs, has_aux=True)
        only = jnp.eye(2)[:, :, None]
        return values, converged, jax.vmap(pull_back)((only[0, :, :, None, None] * cotangents, only[1] + 0 * values[1]))


def errors_of(name, seeds, shape, weighted):
    """For each seed, whether the solver says that it converged, and its errors by BOUNDS' names."""
    draws, answers = zip(*(answered(seed, shape, weighted) for seed in seeds), strict=True)
    batch = Draw(*map(np.stack, zip(*draws, strict=True)))
    inputs = (batch.scores, batch.epsilon, *((batch.a, batch.b) if weighted else (None, None)))
    (plans, costs), converged, slopes = jax.device_get(solved(name, inputs, batch.cotangent))
    results = {}
    for index, (seed, drawn, right) in enumerate(zip(seeds, draws, answers, strict=True)):
        errors = {
            "plan": np.abs(plans[index] - right.plan).sum(),
            "cost": abs(costs[index] - right.cost) / right.cost_scale,
        }
        if slopes:
            of_scores, of_epsilon, *of_weights = jax.tree.map(lambda part, index=index: part[:, index], slopes)
            errors["scores"] = np.abs(of_scores[0] * drawn.epsilon - right.of_scores).sum()
            errors["cost slopes"] = np.abs(of_scores[1] + right.plan).sum()
            # OTT's own formulas give NaN where they multiply a zero by an infinite cost, or by an absent row's -inf.
            has_all_rows = name != "plug-ins" or (drawn.a.all() and drawn.b.all())
            if name != "plug-ins" or (has_all_rows and drawn.scores.min() > LOWEST):
                errors["epsilon"] = abs(of_epsilon[0] * drawn.epsilon - right.of_epsilon)
            if name != "plug-ins":
                errors["cost slopes"] += abs(of_epsilon[1] - right.divergence)
            if has_all_rows and right.of_weights is not None:
                along = sum(part[0] @ way for part, way in zip(of_weights, weight_directions(drawn), strict=True))
                errors["weights"] = abs(along - right.of_weights)
        results[seed] = converged[index], errors
    return results


def beyond_bounds(errors):
    return {name: float(f"{error:.1e}") for name, error in errors.items() if not error < BOUNDS[name]}


def verdicts_of(name, seeds, shape, weighted):
    return {
        seed: "not converged" if not converged else f"wrong {wrong}" if (wrong := beyond_bounds(errors)) else "right"
        for seed, (converged, errors) in errors_of(name, seeds, shape, weighted).items()
    }


def main(count):
    shapes = [(4, 64), (48, 5), (24, 24), (2, 300), (200, 8), (12, 40)]
    totals = collections.defaultdict(collections.Counter)
    for shape, weighted in zip(shapes, itertools.cycle([False, True])):
        verdicts = {name: verdicts_of(name, range(count), shape, weighted) for name in SOLVERS}
        for name, seed in itertools.product(SOLVERS, range(count)):
            verdict, stock = verdicts[name][seed], verdicts["stock"][seed]
            totals[name][verdict.partition(" {")[0]] += 1
            if verdict != "right" and (name in ("implicit", "ott_schur") or stock == "right"):
                print(f"{name}, shape {shape}, seed {seed}: {verdict}. Stock OTT: {stock}", flush=True)
    for name, counts in totals.items():
        print(name, dict(counts))


if __name__ == "__main__":
    main(int(sys.argv[1]))
