"""What the frozen towers give for a crop, computed once and kept on disk. The system's file cache is its memory.

A folder is named after a tower's weights and its program, which holds every setting and any edit of the code. A file is
named after the crop's pixels. So features can only be found again by a caller that would compute the same ones.
"""

import functools
import hashlib
import logging
import math
import shutil
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt8

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.errors import ZegotError
from zegot_jax.files import replacing
from zegot_jax.inference.windows.batching import run_in_batches
from zegot_jax.model.zegot import Tower
from zegot_jax.progress import progress_bar

Crop = UInt8[np.ndarray, "S S 3"]
Crops = Sequence[Crop] | UInt8[np.ndarray, "B S S 3"]
_STORED = np.dtype(np.float16)  # half the room; it moves a cosine by under 1e-4
_log = logging.getLogger(__name__)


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

    def encode(self, crops: Crops, places: Sequence[int], title: str = "") -> None:
        jobs = ((path, [crops[place]]) for place in places if not (path := self.path_of(crops[place])).exists())
        done = run_in_batches(jobs, self._network, self._batch_size)
        for path, parts in progress_bar(title, len(places), "view", done, disable=not title):
            with replacing(path) as scratch, scratch.open("wb") as file:
                np.savez(file, *(part[0] for part in parts))

    def __call__(self, crops: Crops) -> list[np.ndarray]:
        found = [_read(self.path_of(crop)) for crop in crops]
        if missing := [place for place, parts in enumerate(found) if not parts]:
            self.encode(crops, missing)
            found = [parts or _read(self.path_of(crop)) for parts, crop in zip(found, crops, strict=True)]
        return [np.stack(part) for part in zip(*found, strict=True)]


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
    """Stands in for `ZegOT.encode_images`. Each tower has a folder of its own, so a guide can come and go."""

    def __init__(self, towers: Mapping[str, Tower], side: int, batch_size: int, home: Path) -> None:
        self.home = home
        self._towers = {name: _KeptTower(tower, side, batch_size, home) for name, tower in towers.items()}

    def __call__(self, crops: Crops) -> ImageFeatures:
        return ImageFeatures(*self.parts(crops))

    def parts(self, crops: Crops) -> list[Any]:
        return [part for tower in self._towers.values() for part in tower(crops)]

    def fill(self, crops: Crops) -> None:
        """Encodes the crops that are not kept yet, after saying what room they take."""
        # Hosts begin at different places, so on a shared disk they share the work.
        places = np.roll(np.arange(len(crops)), len(crops) * jax.process_index() // jax.process_count()).tolist()
        missing = {
            name: list({path: at for at in places if not (path := tower.path_of(crops[at])).exists()}.values())
            for name, tower in self._towers.items()
        }
        total = len(crops) * sum(tower.bytes_per_crop for tower in self._towers.values())
        needed = sum(len(missing[name]) * tower.bytes_per_crop for name, tower in self._towers.items())
        self.home.mkdir(parents=True, exist_ok=True)
        if needed > (free := shutil.disk_usage(self.home).free):
            raise ZegotError(
                f"The features of {len(crops):,} views need {needed / 1e9:,.1f} GB more in {self.home}, which has "
                f"{free / 1e9:,.1f} GB free. Lower data.views or data.crop_size, delete what earlier runs left there, "
                "or choose another disk with data.tfds_dir. data.views=0 needs no room."
            )
        _log.info(
            "The features of %s views take %.2f GB in %s, of which %.2f GB are still to be computed. The folder may "
            "be deleted between runs.",
            *(f"{len(crops):,}", total / 1e9, self.home, needed / 1e9),
        )
        for name, tower in self._towers.items():
            if missing[name]:
                tower.encode(crops, missing[name], f"Encoding with {name}")
