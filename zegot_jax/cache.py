"""What one launch keeps for the next. Nothing depends on it: what cannot be read is computed again."""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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


def keep_compiled_in(folder: str) -> None:
    """Sets up JAX's own cache of compiled programs. An empty `folder` turns it off."""
    import jax

    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:  # small programs add up
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        # JAX would keep a GPU's autotuning here too, and a failed write of that fails the compilation.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    with contextlib.suppress(ImportError, AttributeError):  # a JAX that has moved its reader still warns of damage
        _remove_unreadable_programs()


@functools.cache
def _remove_unreadable_programs() -> None:
    """JAX writes an entry in place and never replaces one, so a kill or a full disk would spoil it for good."""
    import jax
    from jax._src import compilation_cache  # nothing public tells which entry has failed

    read = compilation_cache.get_executable_and_time

    def read_or_remove(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:  # each compressor has an error of its own
            entry = Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache")
            entry.unlink()
            _log.info("%s could not be read, so it is compiled again.", entry)
            return None, None

    compilation_cache.get_executable_and_time = read_or_remove  # type: ignore[assignment]


def _code() -> list[str]:
    """A checkout changes without a new version, so our own source counts."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return [hashlib.sha256(sources).hexdigest(), *map(importlib.metadata.version, _LIBRARIES)]
