"""The Sinkhorn gradient benchmark: every method on the same problems, against a float64 reference."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.benchmarks.sinkhorn.problems import Case, Problems, Request
from zegot_jax.benchmarks.sinkhorn.solvers import SOLVERS, Ready, Solver
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.reports.tables import Estimate, Table

Row = Mapping[str, Any]
_TIMES = ("forward", "forward_backward")
_RATIO_KEYS = ("times_ours", "times_ours_low", "times_ours_high")
_ACCURATE_GRADIENT = 1e-3
_CSV_COLUMNS = (
    *(field.name for field in dataclasses.fields(Case)),
    *("method", "device", "status", "tolerance", "forward_ms", "forward_spread_ms"),
    *("forward_backward_ms", "forward_backward_spread_ms", "times_ours", "compile_seconds", "megabytes"),
    *("mean_iterations", "marginal_error", "gradient_error", "times_ours_low", "times_ours_high"),
)
_CHECKED_PROBLEMS = 16
_SECONDS_A_TURN = 0.1
_ROUNDING_ALLOWANCE = 1.05
_WRONG_GRADIENT = 0.1


def ratio(row: Row, ours: Row | None) -> timing.Ratio | None:
    """Of the times for a value and its gradient. There is none unless both are right, and from one device."""
    if ours is None or not row["status"] == ours["status"] == "ok" or row["device"] != ours["device"]:
        return None
    return timing.ratio(row["forward_backward"], ours["forward_backward"])


def describe(case: Case, rows: Sequence[Row]) -> str:
    title = f"{case.scores} scores: {case.problems} problems, N = {case.prompts}, M = {case.pixels}, ε = {case.epsilon}"
    budget = f", peers run {case.iterations} iterations" if case.iterations else ""
    header = ["method", "device", "status", "compile s", "forward ms", "with backward ms", "× implicit [95%]"]
    header += ["MB", "iterations", "marginal error", "gradient error"]
    timed = [row for row in rows if "forward" in row]
    notes = [f"{row['title']}: {row['status']}" for row in rows if row not in timed]
    if any(row["gradient_error"] is None for row in timed):
        notes.append("The float64 reference did not converge, so no gradient is checked.")
    table = Table(header, list(map(_cells, timed)), [*notes, *_headlines(rows)])
    return f"\n{title}{budget}\n{table.text(left=range(3))}"


def _cells(row: Row) -> list[Any]:
    def shown(key: str, form: str) -> str:
        return "" if row[key] is None else format(row[key], form)

    return [
        *(row[key] for key in ("title", "device", "status")),
        shown("compile_seconds", ".1f"),
        *(Estimate(row[part]["median_ms"], row[part]["spread_ms"]) for part in _TIMES),
        "" if row["times_ours"] is None else _estimate(*(row[key] for key in _RATIO_KEYS)),
        *(shown(key, ".0f") for key in ("megabytes", "mean_iterations")),
        *(shown(key, ".0e") for key in ("marginal_error", "gradient_error")),
    ]


def _estimate(median: float, low: float, high: float) -> Estimate:
    return Estimate(median, interval=(low, high), decimals=2 if median < 10 else 0)


def _headlines(rows: Sequence[Row]) -> Iterator[str]:
    """They speak for the method that training uses, if it was timed."""
    right = {row["method"]: row for row in rows if row["status"] == "ok"}
    methods = [method for method in ("ott_schur", "implicit") if any(row["method"] == method for row in rows)]
    if not methods or (ours := right.get(methods[0])) is None:
        return
    ratios = {method: found for method, row in right.items() if (found := ratio(row, ours))}
    peers = [method for method in ratios if right[method]["role"] == "peer"]

    def is_as_accurate(method: str) -> bool:
        allowed, row = max(_ACCURATE_GRADIENT, ours["gradient_error"] or 0), right[method]
        return row["tolerance"] <= ours["tolerance"] and (row["gradient_error"] or 0) <= allowed

    for goal, reached in (("converges", peers), ("is as accurate", list(filter(is_as_accurate, peers)))):
        if reached:
            best = min(reached, key=ratios.__getitem__)
            _, low, high = ratios[best]
            verdict = (
                f"{methods[0]} is faster" if low > 1 else "the peer is faster" if high < 1 else "too close to call"
            )
            times = f"{_estimate(*ratios[best])} times as long as {methods[0]}"
            yield f"The fastest peer that {goal} is {right[best]['title']}. It takes {times}: {verdict}."
    if "softmax" in ratios and (floor := ratio(ours, right["softmax"])):
        yield f"{methods[0]} takes {_estimate(*floor)} times as long as a bare softmax."


def as_csv(rows: Sequence[Row]) -> str:
    def flat(row: Row) -> Row:
        timed = [part for part in _TIMES if part in row]
        medians = {f"{part}_ms": row[part]["median_ms"] for part in timed}
        return {**row, **medians, **{f"{part}_spread_ms": row[part]["spread_ms"] for part in timed}}

    return Table(_CSV_COLUMNS, [list(map(flat(row).get, _CSV_COLUMNS)) for row in rows]).csv() + "\n"


def run(
    request: Request, methods: Sequence[str] | None, tolerance: float | None, rounds: int, show: Callable[[str], None]
) -> dict[str, Any]:
    """With a `tolerance`, every method stops there, and none needs a second row for equal accuracy."""
    if rounds < timing.FEWEST_ROUNDS:
        raise ZegotError(f"--rounds must be at least {timing.FEWEST_ROUNDS}, or no ratio has a 95% interval.")
    for method in methods or ():
        require_choice("A method", method, list(SOLVERS))
    methods = methods or [method for method in SOLVERS if not (tolerance and method.endswith("_equal"))]
    solvers = {method: SOLVERS[method].stopping_at(tolerance) if tolerance else SOLVERS[method] for method in methods}
    machine, results = timing.machine(), []
    show(timing.describe(machine))
    for case in request.cases():
        rows = _measure_case(case, request.scores_of(case), solvers, rounds)
        show(describe(case, rows))
        results += rows
    return {"format_version": timing.FORMAT_VERSION, "machine": machine, "results": results}


def _measure_case(case: Case, scores: Problems, solvers: Mapping[str, Solver], rounds: int) -> list[dict[str, Any]]:
    weights = np.random.default_rng(case.seed + 1).standard_normal(scores.shape, np.float32)
    reference = _reference(scores[:_CHECKED_PROBLEMS], weights, case.epsilon)
    rows = {}
    works: dict[tuple[str, str], timing.Work] = {}
    for method, solver in solvers.items():
        row = rows[method] = dataclasses.asdict(case)
        row |= {"method": method, "title": solver.title, "role": solver.role, "tolerance": solver.tolerance}
        ready = _bind(case, scores, weights, solver)
        if isinstance(ready, str):
            row["status"] = ready
        else:
            row |= _quality(case, solver, ready, reference)
            works |= {(method, "forward"): ready.forward, (method, "forward_backward"): ready.forward_backward}
    for (method, part), time in timing.measure(works, rounds, rounds * _SECONDS_A_TURN).items():
        rows[method][part] = time
    ratios = (ratio(row, rows.get("implicit")) or (None, None, None) for row in rows.values())
    return [row | dict(zip(_RATIO_KEYS, found, strict=True)) for row, found in zip(rows.values(), ratios, strict=True)]


def _reference(scores: Problems, weights: Problems, epsilon: float) -> Problems | None:
    """The gradient of the benchmark's work. None if not even float64 finds the plans."""

    def gradient(problem: np.ndarray, weight: np.ndarray) -> np.ndarray:
        through_plan = problems.reference_gradient(problem, weight.astype(np.float64) * problem, epsilon)
        return problem.size * (weight * problems.reference_plan(problem, epsilon) + through_plan)

    try:
        return np.stack(list(map(gradient, scores, weights)))
    except ArithmeticError:
        return None


def _bind(case: Case, scores: Problems, weights: Problems, solver: Solver) -> Ready | str:
    """A string says why the method cannot be timed."""
    if not timing.installed(*solver.needs):
        return "skipped: install the `benchmark` extra"
    stop = (
        (1e-12, case.iterations)
        if case.iterations and solver.role == "peer"
        else (solver.tolerance, solver.max_iterations)
    )
    logging.disable(logging.ERROR)  # a peer's failure is a result, and JAX would log its whole traceback
    try:
        ready = solver.bind(scores, weights, case.epsilon, *stop)
    except (RuntimeError, ValueError, MemoryError) as error:
        cause = "non-finite linear solve" if "non-finite" in str(error) else str(error).strip().splitlines()[0][:60]
        return f"failed: {cause}"
    finally:
        logging.disable(logging.NOTSET)
    if not (np.isfinite(ready.gradient).all() and np.isfinite(ready.plan).all()):
        return "failed: non-finite plan or gradient"
    return ready


def _quality(case: Case, solver: Solver, ready: Ready, reference: Problems | None) -> dict[str, Any]:
    plan = ready.plan.astype(np.float64)
    misfits = np.abs(plan.sum(2) - 1 / case.prompts).sum(1) + np.abs(plan.sum(1) - 1 / case.pixels).sum(1)
    marginal_error, gradient_error, status = float(misfits.max()), None, "ok"
    if reference is not None:
        gradient_error = float(np.linalg.norm(ready.gradient[: len(reference)] - reference) / np.linalg.norm(reference))
    if solver.role != "yardstick":
        if marginal_error > _ROUNDING_ALLOWANCE * solver.tolerance:
            status = "not converged"
        elif (gradient_error or 0) > _WRONG_GRADIENT:
            status = "wrong gradient"
    return {
        "status": status,
        "device": ready.device,
        "compile_seconds": ready.compile_seconds,
        "megabytes": ready.megabytes,
        "mean_iterations": ready.iterations,
        "marginal_error": marginal_error,
        "gradient_error": gradient_error,
    }
