"""Turns a workdir, which may be a URL, into a folder on this machine."""

import os
from pathlib import Path

from zegot_jax.clip import hub
from zegot_jax.errors import ZegotError
from zegot_jax.runs import record
from zegot_jax.runs.export import WEIGHTS_FILE

_HUB = "hf://"


def is_on_hub(workdir: str | os.PathLike[str]) -> bool:
    """Such an export opens from the hub's cache, where nothing may be written."""
    return os.fspath(workdir).startswith(_HUB)


def local_folder(workdir: str | os.PathLike[str]) -> Path:
    """Where to read a run or an export from."""
    given = os.fspath(workdir)
    if is_on_hub(given):
        return _downloaded_export(given.removeprefix(_HUB).rstrip("/"))
    if "://" in given:
        raise ZegotError(f"{given} is a URL that cannot be opened. Give a local folder, or {_HUB}owner/name.")
    return Path(given).expanduser()


def _downloaded_export(name: str) -> Path:
    if not hub.repository_of(name):
        raise ZegotError(f"{_HUB}{name} is not a name on the hub. Give {_HUB}owner/name or {_HUB}owner/name@revision.")
    folder = hub.fetch_files(name, (record.FILE_NAME, WEIGHTS_FILE))
    if folder is None:
        raise ZegotError(
            f"{_HUB}{name} is not an export: it lacks {record.FILE_NAME} or {WEIGHTS_FILE}. Upload the folder that "
            f"`zegot export` writes. If it is a CLIP, give it as --clip {name}."
        )
    return folder
