"""Turning SIGTERM and Ctrl-C into a request to save and stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class StopSignals:
    """Notes signals while `catching`. At any other time they have their usual effect."""

    def __init__(self, enabled: bool) -> None:
        self.received: list[int] = []
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._numbers = (signal.SIGINT, signal.SIGTERM) if enabled and on_main_thread else ()

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        previous = {number: signal.signal(number, self._note) for number in self._numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and number in self.received:  # a second Ctrl-C interrupts at once
            raise KeyboardInterrupt
        self.received.append(number)
