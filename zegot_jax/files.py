"""Our own files: writing them whole or not at all, and reading their JSON back.

A file that a person may open goes through `writing`, which replaces nothing but what it wrote itself, byte for byte.
Our own state and caches go through `replacing`.
"""

import contextlib
import filecmp
import hashlib
import io
import itertools
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zegot_jax.errors import ZegotError

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
MANIFEST = ".zegot_written"  # in each folder, with a line for each file that `writing` put there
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
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """As `replacing`, but a file there that is not as we wrote it is kept under another name.

    That is the last resort. A command that can still refuse, or choose another name, first asks `is_free`.
    """
    with replacing(path) as scratch:
        yield scratch
        if not is_free(path) and not filecmp.cmp(path, scratch, shallow=False):
            _set_aside(path)
        if not _is_listed(line := _manifest_line(scratch, path.name), path.parent):
            with (path.parent / MANIFEST).open("ab") as manifest:  # first, so that no stop leaves the file unlisted
                manifest.write(line)


def is_free(path: Path) -> bool:
    """Whether writing there would lose nothing: it holds nothing, or exactly what `writing` wrote under that name."""
    if not path.is_file():
        return not path.exists()
    return not path.stat().st_size or _is_listed(_manifest_line(path, path.name), path.parent)


def require_free(path: Path, option: str) -> None:
    """To be called before the work begins. `option` is how the user gave the path."""
    if path.is_dir():
        raise ZegotError(f"{path} is a folder. Give {option} a file's name.")
    if not is_free(path):
        raise ZegotError(
            f"{path} already exists, and is not an unchanged result of this command. Choose another {option}."
        )


def _manifest_line(content: Path, name: str) -> bytes:
    with content.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.sha256(os.fsencode(name) + b"/"))
    return digest.hexdigest()[:16].encode() + b"\n"


def _is_listed(line: bytes, folder: Path) -> bool:
    try:
        return line.strip() in (folder / MANIFEST).read_bytes()
    except FileNotFoundError:
        return False


def _set_aside(path: Path) -> None:
    if path.is_dir():
        raise ZegotError(f"Cannot write {path}, which is a folder. Move it away.")
    names = (path.with_stem(f"{path.stem}_kept_{number}") for number in itertools.count(1))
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
