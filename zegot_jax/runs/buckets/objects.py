"""The objects under one `gs://` URL, and what to tell a user when they are out of reach."""

import base64
import contextlib
import email.utils
import http.client
import math
import re
import time
import urllib.parse
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import google.auth.exceptions as auth_errors
import google_crc32c
import requests
import urllib3
from google.api_core import exceptions as api_errors
from google.cloud.storage import Blob, Client
from google.cloud.storage.exceptions import DataCorruption

from zegot_jax.errors import ZegotError

Result = TypeVar("Result")
PATIENCE_SECONDS = 15.0
_URL = re.compile(r"gs://(?P<bucket>[a-z0-9][a-z0-9._-]*[a-z0-9])(/(?P<path>.*))?")
# The client never retries: a request that failed may yet have taken effect, so callers look again and start over.
_ONCE: dict[str, Any] = {"retry": None, "timeout": 30}
# A timeout covers the sending of a request's whole body, so an upload gets more time for each part.
_PART_BYTES = 8 * 2**20  # the client sends up to this much in one request, whatever it is told
_SLOWEST_BYTES_PER_SECOND = 32_000
_LONGEST_PAUSE = 30.0
_FAILURES = (
    *(api_errors.GoogleAPICallError, auth_errors.GoogleAuthError, DataCorruption),
    *(requests.RequestException, urllib3.exceptions.HTTPError, http.client.HTTPException, ConnectionError),
)
_PASSING_STATUSES = (408, 412, 429)  # a timeout, an object that has changed since it was listed, and too many requests
_LOG_IN = "Run `gcloud auth application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS"


class BucketError(ZegotError):
    """The bucket did not answer, or refused."""


class Version(NamedTuple):
    generation: int
    checksum: str | None  # a listing has none for an object under a customer-managed key


ABSENT = Version(0, "")


def checksum(content: bytes) -> str:
    """As a listing gives it."""
    return base64.b64encode(google_crc32c.Checksum(content).digest()).decode()


class Objects:
    """Names are relative to the URL. Each change names the generation that it replaces, so a late one fails."""

    def __init__(self, url: str) -> None:
        parts = _URL.fullmatch(url)
        folders = [folder for folder in (parts["path"] or "").split("/") if folder] if parts else []
        if not parts or {".", ".."} & set(folders):
            raise ZegotError(
                f"{url} is not a place in a bucket. Give gs://bucket/folder, with the bucket in lower case."
            )
        self.url = "/".join([f"gs://{parts['bucket']}", *folders])
        self.folder_name = urllib.parse.quote(self.url.removeprefix("gs://"), safe="")  # for a local copy
        self._prefix = "".join(f"{folder}/" for folder in folders)
        self._checksums: dict[tuple[str, int], str] = {}  # by name and generation
        self._bucket = self.patiently(lambda: Client(project=None).bucket(parts["bucket"]))

    def listing(self) -> dict[str, Version]:
        blobs = self._bucket.list_blobs(prefix=self._prefix, **_ONCE)
        found = {blob.name.removeprefix(self._prefix): Version(blob.generation, blob.crc32c) for blob in blobs}
        # Consoles make empty objects that stand for folders, and any name with `..` would lead out of a local copy.
        return {name: version for name, version in found.items() if not {"", ".", ".."} & set(name.split("/"))}

    def checksum_of(self, name: str, listed: Version) -> str:
        """Empty if the object is gone."""
        if listed.checksum is not None:
            return listed.checksum
        key = name, listed.generation
        if key not in self._checksums and (blob := self.describe(name)):
            self._checksums[name, blob.generation] = blob.crc32c or checksum(self.read(name) or b"")
        return self._checksums.get(key, "")

    def seconds_since(self, written: Blob) -> float:
        """By the bucket's own clock, or 0 if it does not tell the time."""
        try:
            self._bucket.blob(f"{self._prefix}.nothing").reload(**_ONCE)
        except api_errors.NotFound as error:  # the client shows an answer's headers only with an error
            if date := error.response.headers.get("Date"):
                return max(0.0, (email.utils.parsedate_to_datetime(date) - written.updated).total_seconds())
        return 0.0

    def describe(self, name: str) -> Blob | None:
        return self._bucket.get_blob(self._prefix + name, **_ONCE)

    def read(self, name: str) -> bytes | None:
        try:
            return self._bucket.blob(self._prefix + name).download_as_bytes(**_ONCE)
        except api_errors.NotFound:
            return None

    def write(self, name: str, content: bytes, generation: int, notes: Mapping[str, str] | None = None) -> int:
        """Returns the new generation."""
        blob = self._bucket.blob(self._prefix + name, chunk_size=_PART_BYTES)
        blob.metadata = notes
        limits = _ONCE | {"timeout": _ONCE["timeout"] + min(len(content), _PART_BYTES) / _SLOWEST_BYTES_PER_SECOND}
        blob.upload_from_string(content, "application/octet-stream", if_generation_match=generation, **limits)
        self._checksums[name, blob.generation] = checksum(content)
        return blob.generation

    def delete(self, name: str, generation: int) -> None:
        with contextlib.suppress(api_errors.NotFound):
            self._bucket.delete_blob(self._prefix + name, if_generation_match=generation, **_ONCE)

    def patiently(self, work: Callable[[], Result], seconds: float | None = None) -> Result:
        """Repeats `work` for as long as its failure may pass, up to `seconds` after the first failure."""
        seconds = PATIENCE_SECONDS if seconds is None else seconds
        deadline, pause = math.inf, 0.25
        while True:
            try:
                return work()
            except _FAILURES as error:
                deadline = min(deadline, time.monotonic() + seconds)  # a slow first try must not use it all up
                lasting = _lasting_cause(error)
                if lasting or time.monotonic() + pause > deadline:
                    cause = lasting or f"it does not answer ({_brief(error)}). Check the connection"
                    raise BucketError(f"Cannot use {self.url}: {cause}.") from error
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


def _lasting_cause(error: Exception) -> str | None:
    """With its fix. None if waiting may help."""
    if isinstance(error, auth_errors.DefaultCredentialsError):
        return f"there are no Google Cloud credentials. {_LOG_IN}"
    if isinstance(error, auth_errors.RefreshError) and not (error.retryable or error.__cause__):
        return f"the credentials have expired ({_brief(error)}). {_LOG_IN}"
    if isinstance(error, api_errors.Unauthorized | api_errors.Forbidden):
        return (
            f"access is forbidden ({_brief(error)}). To write, the account needs the role Storage Object User on the "
            f"bucket, and a VM also needs a read-write storage scope. For another account: {_LOG_IN}"
        )
    if isinstance(error, api_errors.NotFound):
        return "there is no such bucket. Check its name, or make it with `gcloud storage buckets create`"
    if isinstance(error, api_errors.ClientError) and error.code not in _PASSING_STATUSES:
        return f"the request was refused ({_brief(error)})"
    return None


def _brief(error: BaseException) -> str:
    if not (reason := _googles_reason(error)):
        while cause := error.__cause__ or error.__context__:
            error = cause
        reason = str(error)
    return " ".join(reason.split())[:500].rstrip(".") or type(error).__name__


def _googles_reason(error: BaseException) -> str:
    """It is in the answer's body, which is plain text for a download and JSON otherwise."""
    if not isinstance(error, api_errors.GoogleAPICallError) or error.response is None:
        return ""
    try:
        return f"{error.response.status_code}: {error.response.json()['error']['message']}"
    except (ValueError, KeyError, TypeError):
        return f"{error.response.status_code}: {error.response.text or error.response.reason}"
