"""Progress bars that are lively on a terminal and sparing in a log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(title: str, total: int, unit: str, items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 30
    return tqdm(items, title, total, unit=unit, mininterval=interval, maxinterval=2 * interval, **options)
