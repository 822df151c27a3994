"""One side of the step benchmark, kept in a process of its own and timed there on request."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.step.workload import Workload

Times = Mapping[str, dict[str, float]]


class Side(NamedTuple):
    works: dict[str, timing.Work]
    report: Callable[[Times], dict[str, Any]]  # the side's result, given the times of its works


_side: Side  # set only in the side's process


def prepare(library: str, workload: Workload) -> list[str]:
    global _side
    _side = importlib.import_module(f"zegot_jax.benchmarks.step.{library}_side").prepare(workload)
    return list(_side.works)


def clock(name: str) -> float:
    return timing.clock(_side.works[name])


def report(times: Times) -> dict[str, Any]:
    return _side.report(times)
