"""The lines of a check: their verdicts, how each is run and printed, and their JSON."""

import contextlib
import dataclasses
import logging
import traceback
from collections.abc import Callable, Iterator
from typing import Any, Literal

from zegot_jax.errors import ZegotError

FORMAT_VERSION = 1
Status = Literal["ok", "warning", "unknown", "skipped", "failed"]


@dataclasses.dataclass(frozen=True)
class Verdict:
    status: Status
    message: str  # what was found, and then any remedy
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)
    product: Any = None  # what later lines build on


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """The log of a launch would bury the lines, so only its warnings are kept."""
    ours, handler = logging.getLogger("zegot_jax"), _Warnings()
    propagated, ours.propagate = ours.propagate, False
    ours.addHandler(handler)
    try:
        yield handler.messages
    finally:
        ours.removeHandler(handler)
        ours.propagate = propagated


class Report:
    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show
        self._warned: set[str] = set()
        self.lines: list[dict[str, Any]] = []

    def run(self, name: str, judge: Callable[..., Verdict], *needs: Any) -> Any:
        """Adds the line of `judge(*needs)`, and gives its product. A need that is None comes from a line that failed.

        An error fails the line, and a warning that is logged meanwhile becomes a part of it.
        """
        trace = {}
        with _collecting_warnings() as logged:
            try:
                is_ready = all(need is not None for need in needs)
                verdict = judge(*needs) if is_ready else Verdict("skipped", "It needs a line above to pass.")
            except ZegotError as error:
                verdict = Verdict("failed", str(error))
            except Exception as error:  # the other lines may show why
                remedy = "Mend any line above that has failed, or else report this with the file that --json writes."
                verdict = Verdict("failed", f"{type(error).__name__}: {str(error).strip()}\n{remedy}")
                trace = {"traceback": traceback.format_exc()}
        warnings = [message for message in dict.fromkeys(logged) if message not in self._warned]
        self._warned.update(warnings)
        status = "warning" if warnings and verdict.status == "ok" else verdict.status
        message = " ".join([verdict.message, *warnings])
        self.lines.append({"name": name, "status": status, "message": message, "figures": verdict.figures} | trace)
        self._show(
            f"{status.upper() if status == 'failed' else status:8} {name}: " + message.replace("\n", "\n" + 9 * " ")
        )
        return verdict.product

    @property
    def failed(self) -> list[str]:
        return [line["name"] for line in self.lines if line["status"] == "failed"]
