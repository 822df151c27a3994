"""What one launch keeps for the next. Nothing depends on it: what cannot be read is computed again."""

import contextlib
import contextvars
import hashlib
import importlib.metadata
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from zegot_jax.files import replacing

_LIBRARIES = ("jax", "jaxlib", "flax", "numpy", "ott-jax", "transformers", "tokenizers")
_DIGEST_SIZE = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


class _Cache(NamedTuple):
    folder: Path
    code: list[str]  # as it was at the launch


_cache: contextvars.ContextVar[_Cache | None] = contextvars.ContextVar("cache", default=None)


def user_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "zegot_jax")


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Turns the cache on. A call of the library is outside this block, so it reads and writes nothing."""
    token = _cache.set(_Cache(folder, _code()) if folder else None)
    try:
        yield
    finally:
        _cache.reset(token)


def is_on() -> bool:
    return _cache.get() is not None


def remembered(compute: Callable[[], bytes], inputs: Sequence[object]) -> bytes:
    """The `repr` of `inputs` must state all that the result depends on, apart from the code."""
    if (cache := _cache.get()) is None:
        return compute()
    folder, code = cache
    key = hashlib.sha256(repr([code, *inputs]).encode()).digest()
    path = folder / key.hex()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        checksum, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if checksum == hashlib.sha256(key + content).digest():
            return content
    content = compute()
    if _code() != code:  # edited since the launch, so either version may have run
        return content
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(hashlib.sha256(key + content).digest() + content)
    except OSError as error:
        _log.info("Cannot write in %s (%s), so the next launch will be no quicker.", folder, error.strerror)
    return content


def _code() -> list[str]:
    """A checkout changes without a new version, so our own source counts."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return [hashlib.sha256(sources).hexdigest(), *map(importlib.metadata.version, _LIBRARIES)]
