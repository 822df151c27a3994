"""The Sinkhorn gradient benchmark: every method on the same problems, against a float64 reference."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.benchmarks.sinkhorn.solvers import SOLVERS, Problems, Ready, Solver
from zegot_jax.errors import ZegotError, require_choice

_CHECKED_PROBLEMS = 16
_ROUNDS = 5
_ROUNDING_ALLOWANCE = 1.05
_SWEEPS: dict[str, Callable[["Case"], Sequence[Any]]] = {
    "epsilon": lambda case: (0.01, 0.2, 1.0),
    "prompts": lambda case: (2, 8, 16),
    "pixels": lambda case: (max(1, case.pixels // 10), case.pixels * 10),
    "problems": lambda case: (max(1, case.problems // 10), case.problems * 10),
    "iterations": lambda case: (10, 30, 300),
}


@dataclasses.dataclass(frozen=True)
class Case:
    scores: str
    problems: int
    prompts: int
    pixels: int
    epsilon: float
    iterations: int | None = None  # a fixed budget for the peers, in place of their tolerance


def run(
    base: Case,
    kinds: Sequence[str],
    sweeps: Sequence[str],
    methods: Sequence[str] | None,
    workdir: Path | None,
    show: Callable[[str], None],
) -> dict[str, Any]:
    for method in methods or ():
        require_choice("A method", method, list(SOLVERS))
    if not 0 < base.epsilon < np.inf:
        raise ZegotError(f"--epsilon is {base.epsilon}. It must be positive.")
    cases = [dataclasses.replace(base, scores=kind) for kind in kinds]
    trained = None
    if workdir:
        from zegot_jax.benchmarks.sinkhorn.trained_scores import trained_scores

        trained = trained_scores(workdir, base.problems)
        cases.append(dataclasses.replace(base, scores="trained", prompts=trained.shape[1], pixels=trained.shape[2]))
    machine, results = timing.machine(), []
    show(timing.describe(machine))
    for case in (variant for origin in cases for variant in _variants(origin, sweeps)):
        if trained is not None and case.scores == "trained":
            scores = np.resize(trained, (case.problems, *trained.shape[1:]))
        else:
            make = problems.flat_scores if case.scores == "flat" else problems.peaked_scores
            scores = make(case.problems, case.prompts, case.pixels)
        rows = _measure_case(case, scores, methods or list(SOLVERS))
        show(_format(case, rows))
        results += rows
    return {"format_version": timing.FORMAT_VERSION, "machine": machine, "results": results}


def _variants(case: Case, sweeps: Sequence[str]) -> Iterator[Case]:
    yield case
    for name in sweeps:
        if case.scores != "trained" or name not in ("prompts", "pixels"):  # a run's shape is what it is
            values = (value for value in _SWEEPS[name](case) if value != getattr(case, name))
            yield from (dataclasses.replace(case, **{name: value}) for value in values)


def _measure_case(case: Case, scores: Problems, methods: Sequence[str]) -> list[dict[str, Any]]:
    weights = np.random.default_rng(1).standard_normal(scores.shape, np.float32)
    reference = np.stack(
        [
            problem.size
            * (
                weight * problems.reference_plan(problem, case.epsilon)
                + problems.reference_gradient(problem, weight.astype(np.float64) * problem, case.epsilon)
            )
            for problem, weight in zip(scores[:_CHECKED_PROBLEMS], weights, strict=False)
        ]
    )
    rows = {}
    works: dict[tuple[str, str], timing.Work] = {}
    for method in methods:
        rows[method] = {**dataclasses.asdict(case), "method": method, "title": SOLVERS[method].title}
        ready = _bind(case, scores, weights, SOLVERS[method])
        if isinstance(ready, str):
            rows[method]["status"] = ready
        else:
            rows[method] |= _quality(case, ready, reference)
            works |= {(method, "forward"): ready.forward, (method, "forward_backward"): ready.forward_backward}
    for (method, part), time in timing.measure(works, _ROUNDS, 1.5).items():
        rows[method][part] = time
    return list(rows.values())


def _bind(case: Case, scores: Problems, weights: Problems, solver: Solver) -> Ready | str:
    """A string says why the method cannot be timed."""
    if not timing.installed(*solver.needs):
        return "skipped: install the `benchmark` extra"
    budget = (1e-12, case.iterations) if case.iterations and solver.tolerance > 1e-5 else None
    logging.disable(logging.ERROR)  # a peer's failure is a result, and JAX would log its whole traceback
    try:
        ready = solver.bind(scores, weights, case.epsilon, *(budget or (solver.tolerance, solver.max_iterations)))
    except (RuntimeError, ValueError, MemoryError) as error:
        cause = "non-finite linear solve" if "non-finite" in str(error) else str(error).strip().splitlines()[0][:60]
        return f"failed: {cause}"
    finally:
        logging.disable(logging.NOTSET)
    if not (np.isfinite(ready.gradient).all() and np.isfinite(ready.plan).all()):
        return "failed: non-finite plan or gradient"
    return ready


def _quality(case: Case, ready: Ready, reference: Problems) -> dict[str, Any]:
    plan = ready.plan.astype(np.float64)
    marginals = np.abs(plan.sum(2) - 1 / case.prompts).sum(1) + np.abs(plan.sum(1) - 1 / case.pixels).sum(1)
    return {
        "status": "ok",
        "compile_seconds": ready.compile_seconds,
        "megabytes": ready.megabytes,
        "mean_iterations": ready.iterations,
        "marginal_error": float(marginals.max()),
        "gradient_error": float(
            np.linalg.norm(ready.gradient[: len(reference)] - reference) / np.linalg.norm(reference)
        ),
    }


def _format(case: Case, rows: Sequence[dict[str, Any]]) -> str:
    ours = next((row for row in rows if row["method"] == "implicit" and row["status"] == "ok"), None)
    header = "method|compile s|forward ms|with backward ms|× ours|MB|iterations|marginal error|gradient error"
    lines, notes = [header.split("|")], []
    for row in rows:
        if row["status"] != "ok":
            notes.append(f"{row['title']}: {row['status']}")
            continue
        both = row["forward_backward"]
        lines.append(
            [
                row["title"],
                "" if row["compile_seconds"] is None else f"{row['compile_seconds']:.1f}",
                *(f"{time['median_ms']:.1f} ± {time['spread_ms']:.1f}" for time in (row["forward"], both)),
                f"{both['median_ms'] / ours['forward_backward']['median_ms']:.1f}" if ours else "",
                *(f"{row[key]:.0f}" for key in ("megabytes", "mean_iterations")),
                *(f"{row[key]:.0e}" for key in ("marginal_error", "gradient_error")),
            ]
        )
    title = f"{case.scores} scores: {case.problems} problems, N = {case.prompts}, M = {case.pixels}, ε = {case.epsilon}"
    budget = f", peers run {case.iterations} iterations" if case.iterations else ""
    return "\n".join([f"\n{title}{budget}", timing.table(lines), *notes, *_headline(ours, rows)])


def _headline(ours: dict[str, Any] | None, rows: Sequence[dict[str, Any]]) -> list[str]:
    """Against the fastest peer that reached its own tolerance, and the fastest that reached ours."""
    if not ours:
        return []
    peers = [row for row in rows if row["method"] not in ("implicit", "constant") and row["status"] == "ok"]
    lines = []
    for goal, method in (("converges", None), ("is as accurate", "implicit")):
        reached = [
            row
            for row in peers
            if row["marginal_error"] < _ROUNDING_ALLOWANCE * SOLVERS[method or row["method"]].tolerance
        ]
        if reached:
            best = min(reached, key=lambda row: row["forward_backward"]["median_ms"])
            ratio = best["forward_backward"]["median_ms"] / ours["forward_backward"]["median_ms"]
            lines.append(f"The fastest peer that {goal} is {best['title']}: {ratio:.1f} times as long as ours.")
    return lines
