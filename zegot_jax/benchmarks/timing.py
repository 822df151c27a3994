"""Clocks, memory gauges, and a description of the machine."""

import functools
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.stats

from zegot_jax import memory

FORMAT_VERSION = 1
FEWEST_ROUNDS = 6  # with fewer, not even the range of the ratios is a 95% interval
_SHORT_MS = 100
_SPIN_SECONDS = 0.1
Name = TypeVar("Name")
Work = Callable[[], Any]
Times = dict[str, Any]  # `median_ms` and `spread_ms` over all calls, and `turns_ms`, the median of each turn


class Ratio(NamedTuple):
    median: float
    low: float
    high: float


def fresh_process() -> ProcessPoolExecutor:
    """With the command's allocator, whichever library it will run."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), memory.reuse_memory)


def clock(work: Work) -> float:
    """Milliseconds for one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return 1000 * (time.perf_counter() - start)


def measure(works: Mapping[Name, Work], rounds: int, seconds: float = 0.0) -> dict[Name, Times]:
    return take_turns({name: functools.partial(clock, work) for name, work in works.items()}, rounds, seconds)


def take_turns(clocks: Mapping[Name, Callable[[], float]], rounds: int, seconds: float) -> dict[Name, Times]:
    """Milliseconds from each clock, which gets a warm-up call and then at least `rounds` calls and `seconds`.

    They take turns, so that a slow spell of a shared machine leaves their ratios alone. A library's threads spin for
    a while after its turn, so short work first waits for that to end, and warms the caches again.
    """
    turns: dict[Name, list[list[float]]] = {name: [] for name in clocks}
    for read in clocks.values():
        read()
    for _ in range(rounds):
        for name, read in clocks.items():
            if turns[name] and turns[name][-1][-1] < _SHORT_MS:
                time.sleep(_SPIN_SECONDS)
                read()
            turn = [read()]
            while sum(turn) < 1000 * seconds / rounds:
                turn.append(read())
            turns[name].append(turn)
    return {name: _summary(own) for name, own in turns.items()}


def _summary(turns: Sequence[Sequence[float]]) -> Times:
    low, median, high = np.percentile(np.concatenate(turns), [25, 50, 75]).tolist()
    return {"median_ms": median, "spread_ms": high - low, "turns_ms": list(map(statistics.median, turns))}


def ratio(times: Times, baseline: Times) -> Ratio:
    """The median over the rounds of one side's time over the other's, with the sign test's 95% interval for it.

    Calls within a turn share the machine's state, so only the rounds count as samples.
    """
    ratios = np.sort(np.divide(times["turns_ms"], baseline["turns_ms"])).tolist()
    if len(ratios) < FEWEST_ROUNDS:
        raise ValueError(f"A 95% interval needs {FEWEST_ROUNDS} rounds, not {len(ratios)}.")
    outside = int(scipy.stats.binom.ppf(0.025, len(ratios), 0.5))
    return Ratio(statistics.median(ratios), ratios[outside - 1], ratios[-outside])


def compile_timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    """The compiled form of a jitted function, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    return function.lower(*arguments).compile(), time.perf_counter() - start


def peak_host_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e6  # Linux's ru_maxrss would include the parent's peak
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def installed(*modules: str) -> bool:
    return all(importlib.util.find_spec(module) for module in modules)


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = {"jax": "jax", "ott": "ott-jax", "torch": "torch", "ot": "pot"}
    return {
        "cpu": f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}",
        "device": jax.devices()[0].device_kind,
        **{name: importlib.metadata.version(name) for module, name in packages.items() if installed(module)},
    }


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}: {value}" for name, value in values.items())


def table(rows: Sequence[Sequence[str]]) -> str:
    """Markdown, aligned. The first row is the header."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
