"""Our own files: writing them whole or not at all, and reading their JSON back.

A file that a person may open goes through `writing`, which replaces nothing but what it wrote itself, byte for byte.
Our own state and caches go through `replacing`.
"""

import collections
import contextlib
import filecmp
import functools
import hashlib
import io
import itertools
import json
import logging
import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from zegot_jax.errors import ZegotError

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
MANIFEST = ".zegot_written"  # in each folder, with a line for each file that `writing` put there
DISK_RESERVE = 500e6  # bytes that a cache leaves free, for checkpoints and logs
_NAME_BYTES = 255  # the most that common file systems allow
_DIGITS = 16  # of a digest
_log = logging.getLogger(__name__)


def refuse_lfs_pointer(file: Path | bytes, name: object = None) -> None:
    """`file` may also be its first bytes. One that cannot be opened is left to its reader."""
    with contextlib.suppress(OSError), io.BytesIO(file) if isinstance(file, bytes) else file.open("rb") as opened:
        if opened.read(len(_LFS_POINTER)) == _LFS_POINTER:
            raise ZegotError(
                f"{name or file} is a Git LFS pointer, and not the file that it stands for. Run `git lfs pull` in its "
                "repository, or download the file itself."
            )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{_scratch_prefix(path)}{os.getpid()}.tmp")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_prefix(path: Path) -> str:
    return f".{digest_of_text(path.name)}."  # the name itself may leave no room for more


def remove_scratch_files(paths: Iterable[Path]) -> None:
    """What a killed process left while it was writing these paths. No other process may be writing them now."""
    prefixes = collections.defaultdict(set)
    for path in paths:
        prefixes[path.parent].add(_scratch_prefix(path))
    for folder, own in prefixes.items():
        for file in folder.glob(".*.tmp*"):
            if file.name[: _DIGITS + 2] in own:
                file.unlink()


def shortened(stem: str, room: int) -> str:
    """Leaves `room` bytes for an ending within the longest name that a file can have."""
    if len(raw := os.fsencode(stem)) + room <= _NAME_BYTES:
        return stem
    return f"{raw[: _NAME_BYTES - room - _DIGITS - 1].decode(errors='ignore')}~{digest_of_text(stem)}"


def digest_of(path: Path, salt: bytes = b"") -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha256(salt)).hexdigest()[:_DIGITS]


def digest_of_text(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:_DIGITS]


@contextlib.contextmanager
def writing(path: Path, home: Path | None = None) -> Iterator[Path]:
    """As `replacing`, but a file there that is not as we wrote it is kept under another name.

    That is the last resort. A command that can still refuse, or choose another name, first asks `is_free`.
    The file is listed in the manifest of `home`, which is its own folder or one above it.
    """
    with replacing(path) as scratch:
        yield scratch
        if not is_free(path, home) and not filecmp.cmp(path, scratch, shallow=False):
            _set_aside(path)
        manifest = _manifest_of(home or path.parent)
        manifest.add(manifest.entry(path, scratch))  # first, so that no stop leaves the file unlisted


def is_ours(path: Path, home: Path | None = None) -> bool:
    """Whether it holds exactly what `writing` wrote under that name."""
    manifest = _manifest_of(home or path.parent)
    return path.is_file() and manifest.entry(path, path) in manifest


def is_free(path: Path, home: Path | None = None) -> bool:
    """Whether writing there would lose nothing."""
    if not path.is_file():
        return not path.exists()
    return not path.stat().st_size or is_ours(path, home)


def require_free(path: Path, option: str) -> None:
    """To be called before the work begins. `option` is how the user gave the path."""
    if path.is_dir():
        raise ZegotError(f"{path} is a folder. Give {option} a file's name.")
    if not is_free(path):
        raise ZegotError(
            f"{path} already exists, and is not an unchanged result of this command. Choose another {option}."
        )


class _Manifest:
    """It is read again only when another process has changed it, or else n files would take n² time."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._file, self._lock = folder, folder / MANIFEST, threading.RLock()
        self._entries: set[str] = set()
        self._read_at: tuple[int, ...] = ()

    def entry(self, path: Path, content: Path) -> str:
        return digest_of(content, os.fsencode(Path(os.path.relpath(path, self._folder)).as_posix()) + b"/")

    def __contains__(self, entry: str) -> bool:
        with self._lock:
            if (stamp := self._stamp()) != self._read_at:
                lines = self._file.read_text("latin-1").split() if stamp else []
                # A full disk may have cut a line short, and the next one then follows it directly.
                self._entries, self._read_at = {line[-_DIGITS:] for line in lines}, stamp
            return entry in self._entries

    def add(self, entry: str) -> None:
        with self._lock:
            if entry not in self:
                with self._file.open("ab") as file:
                    file.write(f"{entry}\n".encode())
                self._entries.add(entry)
                self._read_at = self._stamp()

    def _stamp(self) -> tuple[int, ...]:
        try:
            status = self._file.stat()
        except FileNotFoundError:
            return ()
        return status.st_size, status.st_ctime_ns


_cached_manifest = functools.lru_cache(maxsize=64)(_Manifest)


def _manifest_of(folder: Path) -> _Manifest:
    return _cached_manifest(folder.absolute())


def _set_aside(path: Path) -> None:
    if path.is_dir():
        raise ZegotError(f"Cannot write {path}, which is a folder. Move it away.")
    names = (path.with_stem(shortened(f"{path.stem}_kept_{n}", len(path.suffix))) for n in itertools.count(1))
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    _log.warning("%s may have been edited, so it is kept as %s.", path, kept.name)


def write_json(path: Path, content: Any, guarded: bool = False) -> None:
    with (writing if guarded else replacing)(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    refuse_lfs_pointer(path)
    try:
        return json.loads(path.read_bytes())
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ZegotError(f"{path}, line {line}, is not valid {error.encoding.upper()}. Save it as UTF-8.") from None
    except (OSError, ValueError) as error:
        raise ZegotError(f"Cannot read {path} as JSON: {error}. Restore the file, or copy it again.") from error


def require_format(stored: Any, supported: int, path: Path) -> None:
    """Refuses a stored object that is not ours, or that a later release wrote."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int):
        raise ZegotError(f"{path} has no format_version, so zegot_jax did not write it. Check the path.")
    if version > supported:
        raise ZegotError(f"{path} has format {version}, and this release reads up to {supported}. Upgrade zegot_jax.")
