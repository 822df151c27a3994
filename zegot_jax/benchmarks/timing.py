"""Clocks, memory gauges, and a description of the machine."""

import importlib.metadata
import importlib.util
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT_VERSION = 1


def measure(work: Callable[[], Any], repeats: int, seconds: float = 0.0) -> dict[str, float]:
    """Milliseconds after one warm-up call, over at least `repeats` calls and `seconds`."""
    jax.block_until_ready(work())
    times: list[float] = []
    while len(times) < repeats or sum(times) < 1000 * seconds:
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(1000 * (time.perf_counter() - start))
    low, median, high = np.percentile(times, [25, 50, 75])
    return {"median_ms": float(median), "spread_ms": float(high - low)}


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
