"""What the frozen towers give for a crop, computed once and cached on disk, from where the system pages it in.

A folder is named after a tower's weights and its program, which holds every setting and any edit of the code. A file is
named after the crop's pixels. So features can only be found again by a caller that would compute the same ones.
"""

import contextlib
import functools
import hashlib
import logging
import math
import os
import shlex
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt8

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.files import DISK_RESERVE, replacing
from zegot_jax.inference.windows import run_in_batches
from zegot_jax.model.zegot import Tower
from zegot_jax.progress import progress_bar
from zegot_jax.runs.records.record import FILE_NAME

_FOLDER = "claims"
_FEATURES = f"{'[0-9a-f]' * 16}/{'[0-9a-f]' * 32}.npz"
Crop = UInt8[np.ndarray, "S S 3"]
Crops = Sequence[Crop] | UInt8[np.ndarray, "B S S 3"]
_STORED = np.dtype(np.float16)  # half the room; it moves a cosine by under 1e-4
_log = logging.getLogger(__name__)


class Claim:
    """Says which features a run uses, so that the rest can be cleared away. A wrong guess only costs time.

    A file with the run's folder on its first line, and then a line for each file of features.
    """

    def __init__(self, home: Path, run: Path) -> None:
        self._run = os.fsencode(run.resolve())
        self._file = home / _FOLDER / hashlib.sha256(self._run).hexdigest()[:16]

    @functools.cached_property
    def _listed(self) -> set[bytes]:
        return set(self._file.read_bytes().split(b"\n")) if self._file.exists() else set()

    def add(self, paths: Iterable[Path]) -> None:
        lines = dict.fromkeys([self._run, *(f"{path.parent.name}/{path.name}".encode() for path in paths)])
        if new := [line for line in lines if line not in self._listed]:
            with contextlib.suppress(OSError):  # a full disk must not stop the run
                self._file.parent.mkdir(parents=True, exist_ok=True)
                with self._file.open("ab") as file:
                    file.write(b"\n".join([*new, b""]))
                self._listed.update(new)

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._file.unlink()


class Usage(NamedTuple):
    total: int  # bytes
    by_run: dict[Path, int]  # runs may share features
    unused: list[Path]


def size_of(files: Iterable[Path]) -> int:
    size = 0
    for file in files:
        with contextlib.suppress(FileNotFoundError):  # another process may be clearing
            size += file.stat().st_size
    return size


def usage_of(home: Path) -> Usage:
    """A run uses its features for as long as it is in the folder where it last ran."""
    files, used = set(home.glob(_FEATURES)), {}
    for claim in sorted((home / _FOLDER).glob("*")):
        run, *names = map(os.fsdecode, claim.read_bytes().split(b"\n"))
        if run and Path(run, FILE_NAME).exists():
            used[Path(run)] = files & {home / name for name in names}
    by_run = {run: size_of(own) for run, own in sorted(used.items())}
    return Usage(size_of(files), by_run, sorted(files.difference(*used.values())))


class _KeptTower:
    def __init__(self, tower: Tower, side: int, batch_size: int, home: Path) -> None:
        def encode(weights: Params, pixels: UInt8[Array, "B S S 3"]) -> list[Array]:
            return [part.astype(_STORED) for part in tower.encode(weights, pixels)]

        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tower.weights)
        program = jax.jit(encode).lower(shapes, jax.ShapeDtypeStruct((1, side, side, 3), jnp.uint8))
        self.folder = home / hashlib.sha256(f"{tower.fingerprint} {program.as_text()}".encode()).hexdigest()[:16]
        self.bytes_per_crop = sum(math.prod(part.shape) for part in program.out_info) * _STORED.itemsize
        mesh, split = Mesh(np.array(jax.local_devices()), ("crops",)), PartitionSpec("crops")
        shared_out = jax.shard_map(
            encode, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
        self._network = functools.partial(jax.jit(shared_out), tower.weights)
        self._batch_size = batch_size * jax.local_device_count()

    def path_of(self, crop: Crop) -> Path:
        return self.folder / f"{hashlib.sha256(crop.tobytes()).hexdigest()[:32]}.npz"

    def encode(self, crops: Crops, places: Iterable[int]) -> Iterator[tuple[int, list[np.ndarray]]]:
        for place, parts in run_in_batches(((at, [crops[at]]) for at in places), self._network, self._batch_size):
            yield place, [part[0] for part in parts]


def _read(path: Path) -> list[np.ndarray]:
    """Nothing, if the file is missing or fails its checksum."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return list(stored.values())
    except FileNotFoundError:
        return []
    except (zipfile.BadZipFile, ValueError, EOFError):
        _log.warning("%s is damaged, so its features are computed again.", path)
        path.unlink(missing_ok=True)
        return []


class KeptFeatures:
    """Stands in for `ZegOT.encode_images`. Each tower has a folder of its own, so a guide can come and go.

    What the disk has no room for is computed at each visit, which changes no result.
    """

    def __init__(
        self, towers: Mapping[str, Tower], side: int, batch_size: int, home: Path, run: Path | None = None
    ) -> None:
        """The features are not cleared away while the folder `run` holds a run."""
        self.home, self._claim, self._has_warned = home, run and Claim(home, run), False
        self._towers = {name: _KeptTower(tower, side, batch_size, home) for name, tower in towers.items()}

    def __call__(self, crops: Crops) -> ImageFeatures:
        return ImageFeatures(*self.parts(crops))._replace(pixels=np.asarray(crops))  # type: ignore[arg-type]

    def parts(self, crops: Crops) -> list[Any]:
        return [part for tower in self._towers.values() for part in self._parts_of(tower, crops)]

    def _parts_of(self, tower: _KeptTower, crops: Crops) -> list[np.ndarray]:
        paths = self._claimed(tower, crops)
        found = list(map(_read, paths))
        for place, parts in tower.encode(crops, [place for place, own in enumerate(found) if not own]):
            found[place] = parts
            self._keep(paths[place], parts)
        return [np.stack(part) for part in zip(*found, strict=True)]

    def _claimed(self, tower: _KeptTower, crops: Crops) -> list[Path]:
        paths = list(map(tower.path_of, crops))
        if self._claim:
            self._claim.add(paths)
        return paths

    def _keep(self, path: Path, parts: Sequence[np.ndarray]) -> bool:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(path.parent).free > DISK_RESERVE + sum(part.nbytes for part in parts):
                with replacing(path) as scratch, scratch.open("wb") as file:
                    np.savez(file, *parts)
                return True
            self._warn("is almost full")
        except OSError as error:
            self._warn(f"cannot be written ({error.strerror})")
        return False

    def _warn(self, problem: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The disk of %s %s. Features that are not cached are computed at each visit, which is much slower and "
                "changes no result. Free some room, as with `zegot features --clear --tfds-dir %s`, or resume with "
                "data.tfds_dir on another disk.",
                *(self.home, problem, shlex.quote(str(self.home.parent))),
            )

    def fill(self, crops: Crops) -> None:
        """Encodes the crops that are not cached yet, after saying what room they take."""
        # Hosts begin at different places, so on a shared disk they share the work.
        places = np.roll(np.arange(len(crops)), len(crops) * jax.process_index() // jax.process_count()).tolist()
        paths = {name: self._claimed(tower, crops) for name, tower in self._towers.items()}
        missing = {
            name: list({own[at]: at for at in places if not own[at].exists()}.values()) for name, own in paths.items()
        }
        total = len(crops) * sum(tower.bytes_per_crop for tower in self._towers.values())
        needed = sum(len(missing[name]) * tower.bytes_per_crop for name, tower in self._towers.items())
        try:
            self.home.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self._warn(f"cannot be written ({error.strerror})")
            return
        _log.info(
            "The features of %s views take %.2f GB in %s, of which %.2f GB are still to be computed. Those of scored "
            "photos come on top. The folder now holds %.2f GB; see `zegot features`.",
            *(f"{len(crops):,}", total / 1e9, self.home, needed / 1e9, size_of(self.home.glob("*/*.npz")) / 1e9),
        )
        if needed and needed + DISK_RESERVE > (free := shutil.disk_usage(self.home).free):
            self._warn(f"has {free / 1e9:,.1f} GB free, too little for them all")
        for name, tower in self._towers.items():
            done = tower.encode(crops, (at for at in missing[name] if not paths[name][at].exists()))
            title = f"Encoding with {name}"
            for place, parts in progress_bar(title, len(missing[name]), "view", done, disable=not missing[name]):
                if not self._keep(paths[name][place], parts):
                    return
