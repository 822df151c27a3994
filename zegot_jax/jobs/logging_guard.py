"""Keeps the libraries that a job calls from changing or flooding the caller's logging."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def guarded_logging() -> Iterator[None]:
    """TFDS and Orbax log through absl, which calls `logging.basicConfig` whenever the root logger has no handler."""

    def only_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL  # they log each failure that they also raise

    import absl.logging  # makes absl's own kind of logger, which `getLogger` would not

    with contextlib.ExitStack() as undo:
        absl.logging.get_absl_logger().addFilter(only_critical)
        undo.callback(absl.logging.get_absl_logger().removeFilter, only_critical)
        if not logging.root.handlers and logging.lastResort:  # the handler that Python would use in any case
            logging.root.addHandler(logging.lastResort)
            undo.callback(logging.root.removeHandler, logging.lastResort)
        yield
