"""Writing files whole or not at all, and reading them back."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zegot_jax.errors import ZegotError

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"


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


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as scratch:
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
