"""A bucket's run, held for writing. All work is done in a local copy, which is uploaded after each save."""

import contextlib
import logging
import shutil
from types import TracebackType
from typing import Self

from zegot_jax.cache import user_folder
from zegot_jax.errors import ZegotError
from zegot_jax.runs.buckets import transfer
from zegot_jax.runs.buckets.lease import Lease, LeaseLostError
from zegot_jax.runs.buckets.objects import BucketError, Objects
from zegot_jax.runs.lock import lock_run

LAST_PATIENCE_SECONDS = 600.0
_log = logging.getLogger(__name__)


class Mirror:
    """A context manager. The copy is kept only if the bucket lacks some of it, for the next launch to upload."""

    def __init__(self, url: str) -> None:
        self._objects = Objects(url)
        self._lease = Lease(self._objects)
        cache = user_folder().absolute()
        self.url, self._home = self._objects.url, cache / "buckets" / self._objects.folder_name
        self.folder = self._home / "run"

    def __enter__(self) -> Self:
        objects, last_lease = self._objects, self._home / "lease"
        objects.patiently(objects.listing)  # only a listing tells a missing bucket from a missing object
        with contextlib.ExitStack() as held:
            held.callback(lock_run(self._home, objects.url).release)  # so the last launch from this copy is dead
            inherited = self._lease.take(last_lease.read_text() if last_lease.exists() else None)
            held.callback(self._lease.abandon)
            if not inherited:  # the bucket has had another writer since, or has been cleared
                shutil.rmtree(self.folder, ignore_errors=True)
            last_lease.write_text(self._lease.id)
            stored_step = transfer.newest_step(objects.patiently(objects.listing))
            if transfer.newest_step(transfer.local_files(self.folder)) > stored_step:
                _log.info("Uploading what the last launch left in %s.", self.folder)
                objects.patiently(self._upload)
            else:
                transfer.download(objects, self.folder)
            objects.patiently(self._lease.renew)  # an account may be allowed to create objects, and not to replace them
            self._held = held.pop_all()
        return self

    def upload(self) -> None:
        """Training need not stop for a bucket that is down."""
        try:
            self._objects.patiently(self._upload)
        except BucketError as error:
            _log.warning("%s The work is safe in %s, and is uploaded with the next save.", error, self.folder)

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        with self._held:
            if isinstance(error, LeaseLostError):
                return
            try:
                self._finish()
            except ZegotError as failure:
                if error is None:
                    raise
                _log.warning("%s", failure)  # the error that ended the work must not be hidden

    def _finish(self) -> None:
        try:
            self._objects.patiently(self._upload)
        except BucketError as error:
            _log.warning("%s Trying for up to %.0f minutes more.", error, LAST_PATIENCE_SECONDS / 60)
            try:
                self._objects.patiently(self._upload, LAST_PATIENCE_SECONDS)
            except BucketError as last:
                raise BucketError(
                    f"{last} The newest work is only in {self.folder}. "
                    "Run the same command on this machine to upload it."
                ) from last
        shutil.rmtree(self.folder, ignore_errors=True)
        with contextlib.suppress(BucketError):  # it will lapse
            self._objects.patiently(self._lease.release)

    def _upload(self) -> None:
        transfer.Upload(self.folder, self._objects, self._lease.confirm).run()
