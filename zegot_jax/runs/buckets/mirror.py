"""A bucket's run, held for writing. All work is done in a local copy, which is uploaded after each save."""

import contextlib
import logging
from types import TracebackType
from typing import Self

from zegot_jax.errors import ZegotError
from zegot_jax.runs.buckets import transfer
from zegot_jax.runs.buckets.lease import Lease, LeaseLostError
from zegot_jax.runs.buckets.local_copy import LocalCopy
from zegot_jax.runs.buckets.objects import BucketError, Objects
from zegot_jax.runs.records import record
from zegot_jax.runs.state.lock import lock_run

LAST_PATIENCE_SECONDS = 600.0
_LAST_LEASE = "lease"
# The state in which this copy last knew the bucket to be, and then each that its uploads may have left there since.
_OWN_STATES = "states"
_log = logging.getLogger(__name__)


class Mirror:
    """A context manager. The copy is kept only if the bucket lacks some of it, for the next launch to upload."""

    def __init__(self, url: str) -> None:
        self._objects = Objects(url)
        self._lease, self._copy = Lease(self._objects), LocalCopy(self._objects)
        self.url, self.folder = self._objects.url, self._copy.folder

    def __enter__(self) -> Self:
        objects, copy = self._objects, self._copy
        objects.patiently(objects.listing)  # only a listing tells a missing bucket from a missing object
        with contextlib.ExitStack() as held:
            held.callback(lock_run(copy.home, objects.url).release)  # so the last launch from this copy is dead
            inherited = self._lease.take(next(iter(copy.read_note(_LAST_LEASE)), None))
            held.callback(self._lease.abandon)
            goes_on = objects.patiently(lambda: self._settle_what_was_left(inherited))
            copy.write_note(_LAST_LEASE, self._lease.id)
            if goes_on:
                _log.info("Uploading what the last launch left in %s.", self.folder)
                objects.patiently(self._upload)
            else:
                copy.download()
            objects.patiently(self._lease.renew)  # an account may be allowed to create objects, and not to replace them
            self._held = held.pop_all()
        _log.info("Until it is uploaded, the work on %s is in %s.", self.url, self.folder)
        return self

    def _settle_what_was_left(self, inherited: bool) -> bool:
        """Whether the copy has work to upload. If it has none, or may not upload it, the folder is gone afterwards."""
        listing, names = self._objects.listing(), transfer.local_files(self.folder)
        stored, own_states = transfer.stored_state(self._objects, listing), self._copy.read_note(_OWN_STATES)
        step = transfer.newest_step(names)
        unsent = step >= 0 and transfer.local_state(self.folder, names) not in (stored, *own_states[:1])
        has_not_moved_on = stored in own_states or (inherited and step > transfer.newest_step(listing))
        if not unsent:
            self._copy.remove()
        elif not has_not_moved_on:
            _log.warning(
                "%s has changed since this machine saved step %d, which was not uploaded. This launch goes on from "
                "the bucket, and that work is set aside in %s. It is a run folder: give it as --workdir, or delete it.",
                *(self.url, step, self._copy.set_aside()),
            )
        self._copy.write_note(_OWN_STATES, stored)
        return unsent and has_not_moved_on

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
        self._copy.remove()
        with contextlib.suppress(BucketError):  # it will lapse
            self._objects.patiently(self._lease.release)

    def _upload(self) -> None:
        names = transfer.local_files(self.folder)
        on_the_way = (transfer.local_state(self.folder, sent) for sent in ({record.FILE_NAME} & {*names}, names))
        self._copy.write_note(_OWN_STATES, *dict.fromkeys([*self._copy.read_note(_OWN_STATES), *on_the_way]))
        try:
            self._copy.write_note(_OWN_STATES, transfer.Upload(self.folder, self._objects, self._lease.confirm).run())
        except LeaseLostError as error:
            raise LeaseLostError(f"{error} Its work is in {self.folder}.") from None
