"""The Sinkhorn benchmark's plot."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from zegot_jax.figures.overlay import drawing

Row = Mapping[str, Any]
_FAILURES_AT = 1.06  # of the height of the axes


class _Quantity(NamedTuple):
    label: str
    of: Callable[[Row], float]


_TIME = _Quantity("value and gradient (ms)", lambda row: row["forward_backward"]["median_ms"])
_ERROR = _Quantity("relative gradient error", lambda row: max(row["gradient_error"] or 0, 1e-8))
_MARGINAL_ERROR = _Quantity("marginal error", lambda row: max(row["marginal_error"], 1e-8))
_EPSILON = _Quantity("ε", lambda row: row["epsilon"])


class _Panel(NamedTuple):
    title: str
    across: _Quantity
    up: _Quantity
    rows: list[Row]


def draw_errors_and_times(results: Sequence[Row], path: Path) -> None:
    """Error against time for each case, with a method's iteration budgets joined. Then each against ε, if it varies."""
    tried = [row for row in results if not row["status"].startswith("skipped")]
    panels = _panels(tried)
    styles = {name: _style(index) for index, name in enumerate(dict.fromkeys(map(_name, tried)))}
    columns = min(3, max(1, len(panels)))
    rows = max(1, math.ceil(len(panels) / columns))
    with drawing(path, max(9, 3.9 * columns), 3.2 * rows + 0.5 + 0.07 * len(styles)) as figure:
        for place, panel in enumerate(panels, start=1):
            _draw(figure.add_subplot(rows, columns, place), panel, styles)
        hollow = {"color": "grey", "marker": "o", "fillstyle": "none", "linestyle": ""}
        keys = styles | {"hollow: failed, not converged, or wrong": hollow}
        lines = [Line2D([], [], **style) for style in keys.values()]
        figure.legend(lines, keys, loc="outside lower center", ncols=3, frameon=False, fontsize=8)


def _name(row: Row) -> str:
    return "{title} ({device})".format_map(row) if row.get("device", "cpu") != "cpu" else row["title"]


def _failed(row: Row) -> bool:
    """It gave no result, so it has neither a time nor an error."""
    return "forward_backward" not in row


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index}", "marker": "*osD^vP"[index % 7], "markersize": 6 if index else 11}


def _grouped(rows: Sequence[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    return {name: [row for row in rows if key(row) == name] for name in dict.fromkeys(map(key, rows))}


def _panels(rows: Sequence[Row]) -> list[_Panel]:
    panels = []
    for problems, own in _grouped(rows, "{scores}: {problems} × {prompts} × {pixels}".format_map).items():
        for epsilon, case in _grouped(own, "ε = {epsilon}".format_map).items():
            error = _ERROR if all(map(_is_checked, case)) else _MARGINAL_ERROR
            panels.append(_Panel(f"{problems}, {epsilon}", _TIME, error, case))
        if len({row["epsilon"] for row in own}) > 1:
            for quantity, known in ((_TIME, own), (_ERROR, filter(_is_checked, own))):
                panels.append(_Panel(problems, _EPSILON, quantity, [row for row in known if not row["iterations"]]))
    return [panel for panel in panels if panel.rows]


def _is_checked(row: Row) -> bool:
    """False where the float64 reference found no gradient to compare with."""
    return _failed(row) or row["gradient_error"] is not None


def _draw_failures(axes: Axes, panel: _Panel, styles: Mapping[str, Mapping[str, Any]]) -> None:
    """Side by side above the axes, and over their own ε if there is an axis for it."""
    failures = {(row["epsilon"], _name(row)): None for row in panel.rows if _failed(row)}
    if failures:
        axes.text(-0.04, _FAILURES_AT, "failed", transform=axes.transAxes, ha="right", va="center")
    for epsilon, name in failures:
        beside = [other for at, other in failures if at == epsilon]
        place, base = (epsilon, axes.get_xaxis_transform()) if panel.across is _EPSILON else (0.5, axes.transAxes)
        shift = 9 * (beside.index(name) - (len(beside) - 1) / 2)
        transform = offset_copy(base, axes.figure.figure, shift, units="points")
        axes.add_artist(
            Line2D([place], [_FAILURES_AT], **styles[name], fillstyle="none", transform=transform, clip_on=False)
        )
        if panel.across is _EPSILON:
            axes.update_datalim([(epsilon, 1)], updatey=False)


def _draw(axes: Axes, panel: _Panel, styles: Mapping[str, Mapping[str, Any]]) -> None:
    timed = [row for row in panel.rows if not _failed(row)]
    axes.set(xscale="log", yscale="log")
    _draw_failures(axes, panel, styles)
    for name, rows in _grouped(timed, _name).items():
        rows = sorted(rows, key=panel.across.of)
        points = list(map(panel.across.of, rows)), list(map(panel.up.of, rows))
        axes.plot(*points, **styles[name], fillstyle="none", linewidth=1)
        axes.plot(*points, **styles[name], linestyle="", markevery=[row["status"] == "ok" for row in rows])
    axes.autoscale_view()
    axes.set_title(panel.title, pad=20)
    axes.set(xlabel=panel.across.label, ylabel=panel.up.label)
    # Matplotlib's own labels for a log axis are formulas, which the canvas shows unparsed.
    for axis, quantity in ((axes.xaxis, panel.across), (axes.yaxis, panel.up)):
        if quantity in (_ERROR, _MARGINAL_ERROR):
            axes.set_ylim(5e-9, 2 * max([5, *map(quantity.of, timed)]))
            axis.set(major_formatter="{x:.0e}", minor_formatter=NullFormatter())
        else:
            axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
