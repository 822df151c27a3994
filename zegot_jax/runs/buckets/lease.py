"""One writer at a time in a bucket. No system frees a dead writer's lock there, so the lock lapses unless renewed."""

import contextlib
import logging
import os
import socket
import threading
import time
import uuid

from google.cloud.storage import Blob

from zegot_jax.errors import ZegotError
from zegot_jax.runs.buckets.objects import ABSENT, BucketError, Objects

RENEWAL_SECONDS = 10.0
LAPSE_SECONDS = 60.0
_NAME = ".lease"
_log = logging.getLogger(__name__)


class LeaseLostError(ZegotError):
    """Another launch has the run now."""


class Lease:
    def __init__(self, objects: Objects) -> None:
        self.id = uuid.uuid4().hex
        self._objects, self._renewed_at = objects, 0.0
        self._turn, self._abandoned = threading.RLock(), threading.Event()

    def take(self, known_dead: str | None) -> bool:
        """Returns whether it was taken over from the launch whose id is `known_dead`, with no writer in between."""
        url = self._objects.url
        first = self._objects.patiently(lambda: self._objects.describe(_NAME))
        inherited = first is not None and _note(first, "id") == known_dead
        wait = 0.0
        if first is not None and not inherited:
            wait = LAPSE_SECONDS - self._objects.patiently(lambda: self._objects.seconds_since(first))
        if first is not None and wait > 0:
            _log.info(
                "%s was last held by %s. Waiting up to %.0f s for a sign of it.", url, _note(first, "holder"), wait
            )
        lapses_at = time.monotonic() + wait

        def attempt() -> bool:
            held = self._objects.describe(_NAME)
            if held is not None and _note(held, "id") == self.id:  # written already, and the answer was lost
                return True
            if held is not None and (first is None or held.generation != first.generation):
                raise ZegotError(
                    f"{url} is in use by another process ({_note(held, 'holder')}). Stop that, or choose another "
                    "--workdir."
                )
            if held is not None and time.monotonic() < lapses_at:
                return False
            self._write(held)
            return True

        while not self._objects.patiently(attempt):
            time.sleep(RENEWAL_SECONDS / 10)
        threading.Thread(target=self._keep_renewing, name="lease", daemon=True).start()
        return inherited

    def confirm(self) -> None:
        """Call it before each change. It leaves most of the lease's time for that change."""
        with self._turn:
            held = self._own()
            if time.time() - self._renewed_at > 2 * RENEWAL_SECONDS:
                self._write(held)

    def renew(self) -> None:
        with self._turn:
            self._write(self._own())

    def abandon(self) -> None:
        """Leaves it to lapse, as a kill would."""
        self._abandoned.set()

    def release(self) -> None:
        self.abandon()
        with self._turn, contextlib.suppress(LeaseLostError):
            self._objects.delete(_NAME, self._own().generation)

    def _keep_renewing(self) -> None:
        while not self._abandoned.wait(RENEWAL_SECONDS):
            with contextlib.suppress(BucketError, LeaseLostError):  # the next upload meets the same, and reports it
                self._objects.patiently(self.renew, 0)

    def _own(self) -> Blob:
        held = self._objects.describe(_NAME)
        if held is None or _note(held, "id") != self.id:
            taker = "it was removed" if held is None else f"{_note(held, 'holder')} has taken over"
            raise LeaseLostError(
                f"This launch has lost its hold on {self._objects.url}: {taker}. It writes no more there."
            )
        return held

    def _write(self, replaced: Blob | None) -> None:
        began, notes = time.time(), {"id": self.id, "holder": f"process {os.getpid()} on {socket.gethostname()}"}
        self._objects.write(_NAME, notes["holder"].encode(), (replaced or ABSENT).generation, notes)
        self._renewed_at = began


def _note(held: Blob, key: str) -> str:
    return (held.metadata or {}).get(key, "unknown")
