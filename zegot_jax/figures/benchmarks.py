"""The Sinkhorn benchmark's plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.ticker import LogLocator, NullFormatter

from zegot_jax.figures.canvas import drawing


def draw_error_against_time(results: Sequence[Mapping[str, Any]], path: Path) -> None:
    """One panel for each set of problems. A method's points for different iteration budgets are joined."""
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for row in results:
        if row["status"] == "ok":
            title = "{scores}: {problems} × {prompts} × {pixels}, ε = {epsilon}".format_map(row)
            point = (row["forward_backward"]["median_ms"], max(row["gradient_error"], 1e-8))
            panels.setdefault(title, {}).setdefault(row["title"], []).append(point)
    methods = list(dict.fromkeys(row["title"] for row in results))
    columns = min(3, max(1, len(panels)))
    rows = max(1, math.ceil(len(panels) / columns))
    with drawing(path, max(7, 3.7 * columns), 3 * rows + 0.6) as figure:
        lines = {}
        for place, (title, series) in enumerate(panels.items(), start=1):
            axis = figure.add_subplot(rows, columns, place)
            for method, points in series.items():
                index = methods.index(method)
                style = {"color": f"C{index}", "marker": "*osD^vP"[index % 7], "markersize": 6 if index else 11}
                (lines[method],) = axis.loglog(*zip(*sorted(points), strict=True), **style)
            axis.set(title=title, xlabel="value and gradient (ms)", ylabel="relative gradient error", ylim=(5e-9, 10))
            # Matplotlib's own labels for a log axis are formulas, which the canvas shows unparsed.
            axis.xaxis.set(
                major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter()
            )
            axis.yaxis.set(major_formatter="{x:.0e}", minor_formatter=NullFormatter())
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=3, frameon=False)
