"""The files of a model's folder or hub repository: their names, and what they say of its pixels."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from packaging.version import Version

from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json
from zegot_jax.installation import SAFE_TORCH, version_of

CONFIG_FILE = "config.json"
PREPROCESSOR_FILE = "preprocessor_config.json"
PROCESSOR_FILE = "processor_config.json"  # transformers 5 nests the preprocessor's settings in it
TOKENIZER_FILES = (
    *("tokenizer.json", "vocab.json", "merges.txt"),
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
)
WEIGHT_SUFFIXES = (".msgpack", ".safetensors", ".bin", ".pt", ".pth")
OPEN_CLIP_WEIGHTS = ("open_clip_model.safetensors", "open_clip_pytorch_model.bin")
HUGGING_FACE_WEIGHTS = (
    *("flax_model.msgpack", "model.safetensors", "model.safetensors.index.json", "flax_model.msgpack.index.json"),
    *("pytorch_model.bin", "pytorch_model.bin.index.json"),
)
_log = logging.getLogger(__name__)


def weight_files(config: Path | None) -> list[str]:
    """In order of preference, given the `config.json` beside them, if there is one."""
    if config and is_clip_config(config):
        names = [*HUGGING_FACE_WEIGHTS, *OPEN_CLIP_WEIGHTS]
    else:  # in timm's repositories, config.json and model.safetensors are the image tower alone
        names = [*OPEN_CLIP_WEIGHTS, *HUGGING_FACE_WEIGHTS]
    return readable_first(names)


def readable_first(names: Sequence[str]) -> list[str]:
    return list(names) if has_safe_torch() else sorted(names, key=needs_torch)


def has_safe_torch() -> bool:
    """Found without importing it, which takes seconds."""
    return is_safe_torch(version_of("torch") or "0")


def is_safe_torch(version: str) -> bool:
    """A pre-release of the first safe version may lack the fix, and counts as earlier."""
    return Version(version) >= Version(SAFE_TORCH)


def needs_torch(name: str) -> bool:
    return name.removesuffix(".index.json").endswith(".bin")


def is_clip_config(path: Path) -> bool:
    stored = read_json(path)
    return isinstance(stored, dict) and stored.get("model_type") == "clip"


def read_object(path: Path) -> dict[str, Any]:
    stored = read_json(path)
    if not isinstance(stored, dict):
        raise ZegotError(f"{path} does not hold a JSON object. Download the file again.")
    return stored


def has_tokenizer(folder: Path) -> bool:
    whole, vocabulary, merges = ((folder / name).is_file() for name in TOKENIZER_FILES[:3])
    return whole or (vocabulary and merges)


def shard_names(weights: Path) -> list[str]:
    """The files that an index names. A whole weights file has none."""
    if not weights.name.endswith(".index.json"):
        return []
    index = read_json(weights)
    if not isinstance(index, dict) or not isinstance(index.get("weight_map"), dict):
        raise ZegotError(f"{weights} has no weight_map. Download the file again.")
    return sorted(set(map(str, index["weight_map"].values())))


class PixelStatistics(NamedTuple):
    """The towers compute `(pixels / 255 - mean) / std`."""

    mean: tuple[float, ...]
    std: tuple[float, ...]

    @classmethod
    def of(cls, mean: Any, std: Any) -> "PixelStatistics":
        """A single number serves all three channels."""
        return cls(*(tuple(value) if isinstance(value, list | tuple) else (value,) * 3 for value in (mean, std)))

    def check(self, folder: Path) -> None:
        finite = all(isinstance(value, int | float) and math.isfinite(value) for value in (*self.mean, *self.std))
        if (len(self.mean), len(self.std)) != (3, 3) or not finite or min(self.std) <= 0:
            raise ZegotError(
                f"The config in {folder} gives pixels the mean {self.mean} and the deviation {self.std}. "
                "Give three numbers for each, with deviations above 0."
            )


def image_processor(folder: Path) -> dict[str, Any] | None:
    """As in transformers 5, settings nested in the processor's file come before those in a file of their own."""
    path = folder / PROCESSOR_FILE
    nested = read_object(path).get("image_processor") if path.is_file() else None
    return nested if isinstance(nested, dict) else _preprocessor(folder)


def stated_statistics(processor: Mapping[str, Any], usual: PixelStatistics, folder: Path) -> PixelStatistics:
    """Those that give what transformers' image processor gives, whichever of its steps are turned off."""
    normalises = processor.get("do_normalize", True)
    statistics = _listed(processor, usual) if normalises else PixelStatistics.of(0.0, 1.0)
    statistics.check(folder)
    factor = processor.get("rescale_factor", 1 / 255) if processor.get("do_rescale", True) else 1
    if not isinstance(factor, int | float) or not 0 < factor < math.inf:
        raise ZegotError(f"The config in {folder} has the rescale_factor {factor!r}. Give a number above 0.")
    if math.isclose(white := 255 * factor, 1):
        return statistics
    _log.warning(
        "The config in %s scales pixels to 0..%g, so that is done. If the model was trained on pixels in 0..1, take "
        "do_rescale and rescale_factor out of it.",
        folder,
        white,
    )
    return PixelStatistics(*(tuple(value / white for value in values) for values in statistics))


def listed_statistics(folder: Path, usual: PixelStatistics) -> PixelStatistics:
    """The reading of runs that recorded no other: the older file's mean and deviation, whatever else it says."""
    return _listed(_preprocessor(folder) or {}, usual)


def _listed(processor: Mapping[str, Any], usual: PixelStatistics) -> PixelStatistics:
    return PixelStatistics.of(processor.get("image_mean", usual.mean), processor.get("image_std", usual.std))


def _preprocessor(folder: Path) -> dict[str, Any] | None:
    path = folder / PREPROCESSOR_FILE
    return read_object(path) if path.is_file() else None
