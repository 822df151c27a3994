"""Reads masks in every usual encoding as class indices, checked on the host."""

import dataclasses
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.io
from jaxtyping import Int, Int16, UInt8
from PIL import Image, PngImagePlugin

from zegot_jax.data.class_files.entries import Colour
from zegot_jax.data.classes import VOID
from zegot_jax.data.images.mask_files import read_mask
from zegot_jax.errors import ZegotError
from zegot_jax.files import refuse_lfs_pointer

MASK_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".pbm")
Labels = Int16[np.ndarray, "H W"]
UNKNOWN = -3
VALUES = range(-(2**15), 2**16)  # what 16 bits hold, signed or not


class UnknownColoursError(ZegotError):
    def __init__(self, colours: Sequence[Colour], path: Path) -> None:
        self.colours = sorted(colours, key=lambda colour: len(set(colour)) == 1)  # a grey says the least
        super().__init__(
            f"{path} has the colour {self.colours[0]}, which is not in the palette. Save masks as class indices."
        )


def values_in(values: Int[np.ndarray, "H W"]) -> list[int]:
    """Only the first of each run is sorted, which is many times faster than sorting every pixel."""
    flat = values.ravel()
    return np.unique(np.append(flat[:1], flat[1:][flat[1:] != flat[:-1]])).tolist()


def voc_palette() -> UInt8[np.ndarray, "256 3"]:
    """PASCAL VOC's colours: the bits of an index are dealt to red, green and blue in turn, from the top bit down."""
    bits = (np.arange(256)[:, None, None] >> (3 * np.arange(8)[:, None] + np.arange(3))) & 1
    return (bits << (7 - np.arange(8))[:, None]).sum(1).astype(np.uint8)


@dataclasses.dataclass(frozen=True, eq=False)
class MaskCode:
    """What the values and colours in a data set's masks mean."""

    table: Int16[np.ndarray, " values"]  # negative values index it from the end
    colours: Mapping[Colour, int]
    advice: str

    @classmethod
    def of(
        cls,
        labels: Mapping[int, int],
        advice: str,
        colours: Mapping[Colour, int] | None = None,
        others: int = UNKNOWN,
    ) -> "MaskCode":
        """`labels` and `colours` map to a class index or VOID. Any other value is an error, or becomes `others`."""
        table = np.full(len(VALUES), others, np.int16)
        table[list(labels)] = list(labels.values())
        return cls(table, colours or {}, advice)

    def label_of(self, value: int) -> int:
        return int(self.table[value]) if value in VALUES else UNKNOWN

    def translate(self, values: Int[np.ndarray, "H W"], name: object) -> Labels:
        inside = int(values.min()) in VALUES and int(values.max()) in VALUES
        labels = self.table[values] if inside else None
        if labels is None or labels.min() == UNKNOWN:
            unknown = [value for value in np.unique(values).tolist() if self.label_of(value) == UNKNOWN]
            raise ZegotError(f"{name} holds the value {', '.join(map(str, unknown[:8]))}, of no class. {self.advice}")
        return labels

    def read_image(self, path: Path) -> Labels:
        """As the benchmarks store them: an indexed file's indices are its values."""
        mask = read_mask(path)
        if mask.rgb is not None:
            return self.translate_colours(mask.rgb, path)
        if self.colours and all((value,) * 3 in self.colours for value in values_in(mask.values)):
            return self.translate_colours(np.dstack([mask.values] * 3), path)  # VOC's car is (128, 128, 128)
        return self.translate(mask.values, path)

    def translate_colours(self, rgb: UInt8[np.ndarray, "H W 3"], path: Path) -> Labels:
        packed = (rgb[..., 0].astype(np.int32) << 16 | rgb[..., 1].astype(np.int32) << 8 | rgb[..., 2]).ravel()
        starts = np.flatnonzero(np.diff(packed, prepend=-1))  # masks are long runs, so few values need sorting
        distinct, places = np.unique(packed[starts], return_inverse=True)
        colours = [(value >> 16, value >> 8 & 255, value & 255) for value in distinct.tolist()]
        if unknown := [colour for colour in colours if colour not in self.colours]:
            raise UnknownColoursError(unknown, path)
        labels = np.array([self.colours[colour] for colour in colours], np.int16)[places]
        return np.repeat(labels, np.diff(starts, append=packed.size)).reshape(rgb.shape[:2])

    def read_mat(self, path: Path, *keys: str) -> Labels:
        refuse_lfs_pointer(path)
        try:
            values = scipy.io.loadmat(path)[keys[0]]
            for key in keys[1:]:
                values = values[key][0, 0]
        except Exception as error:  # SciPy raises many types for a damaged file
            raise ZegotError(f"{path} has no readable {'.'.join(keys)} ({error!r}). Unpack it again.") from error
        return self.translate(values.astype(np.int32), path)


def encode_labels(labels: Labels) -> bytes:
    """A PNG of `label + 1`, so that void is 0, in 8 bits where that is enough."""
    buffer = io.BytesIO()
    shifted = (labels - VOID).astype(np.uint8 if labels.max() < 255 else np.uint16)
    Image.fromarray(shifted).save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def decode_labels(encoded: bytes) -> Labels:
    return np.asarray(PngImagePlugin.PngImageFile(io.BytesIO(encoded))).astype(np.int16) + np.int16(VOID)
