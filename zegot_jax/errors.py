"""The exceptions that reach a user, and help with wording them."""

import difflib
from collections.abc import Iterable, Sequence


class ZegotError(ValueError):
    """Bad input. The message names the cause and the fix; the command line exits with status 2."""


class TrainingDivergedError(ArithmeticError):
    """The loss or a gradient is not finite. The command line exits with status 1."""


class TrainingStoppedError(Exception):
    """A signal stopped the run after it had saved. The command line exits with 128 plus the signal's number."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or nothing when none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ZegotError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")


def bullet_list(lines: Sequence[str], limit: int | None = None) -> str:
    shown = [f"\n  - {line}" for line in lines[:limit]]
    if len(shown) < len(lines):
        shown.append(f"\n  - and {len(lines) - len(shown)} more")
    return "".join(shown)
