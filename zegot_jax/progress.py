"""Progress bars that are lively on a terminal or in a notebook, and sparing in a log file."""

import importlib.util
import sys
from collections.abc import Iterable
from typing import Any

import tqdm


def progress_bar(title: str, total: int, unit: str, items: Iterable[Any] | None = None, **options: Any) -> tqdm.tqdm:
    in_notebook = "ipykernel" in sys.modules
    interval = 0.2 if in_notebook or sys.stderr.isatty() else 30
    has_widgets = in_notebook and importlib.util.find_spec("ipywidgets")
    kind = importlib.import_module("tqdm.auto").tqdm if has_widgets else tqdm.tqdm
    return kind(items, title, total, unit=unit, mininterval=interval, maxinterval=2 * interval, **options)
