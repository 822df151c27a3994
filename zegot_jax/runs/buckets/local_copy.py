"""This machine's copy of a bucket's run, with notes that tell a later launch whether the copy has unsent work."""

import contextlib
import itertools
import shutil
from pathlib import Path

from zegot_jax.cache import user_folder
from zegot_jax.files import replacing
from zegot_jax.runs.buckets import transfer
from zegot_jax.runs.buckets.objects import Objects


class LocalCopy:
    """The folder comes and goes by renaming, so a kill never leaves a part that passes for a whole."""

    def __init__(self, objects: Objects) -> None:
        self.home = user_folder().absolute() / "buckets" / objects.folder_name
        self.folder, self._scratch = self.home / "run", self.home / "scratch"
        self._objects = objects

    def read_note(self, name: str) -> list[str]:
        path = self.home / name
        return path.read_text().split() if path.exists() else []

    def write_note(self, name: str, *words: str) -> None:
        with replacing(self.home / name) as scratch:
            scratch.write_text("\n".join(words))

    def download(self) -> None:
        self.remove()
        transfer.download(self._objects, self._scratch)
        self._scratch.rename(self.folder)

    def remove(self) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.folder.rename(self._scratch), ignore_errors=True)

    def set_aside(self) -> Path:
        places = (self.home / f"unsent-{count}" for count in itertools.count(1))
        return self.folder.rename(next(place for place in places if not place.exists()))
