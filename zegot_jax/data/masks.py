"""Reads masks in every usual encoding as class indices, checked on the host."""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io
from jaxtyping import Int, Int16, UInt8
from PIL import Image, ImageOps

from zegot_jax.data.classes import VOID
from zegot_jax.data.photos import open_image
from zegot_jax.errors import ZegotError

MASK_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm")
Colour = tuple[int, int, int]
Labels = Int16[np.ndarray, "H W"]
_UNKNOWN = -3
_VALUES = 2**16


def voc_palette(count: int = 256) -> UInt8[np.ndarray, "count 3"]:
    """PASCAL VOC's colours: the bits of an index are dealt to red, green and blue in turn, from the top bit down."""
    bits = (np.arange(count)[:, None, None] >> (3 * np.arange(8)[:, None] + np.arange(3))) & 1
    return (bits << (7 - np.arange(8))[:, None]).sum(1).astype(np.uint8)


@dataclasses.dataclass(frozen=True, eq=False)
class MaskCode:
    """What the values and colours in a data set's masks mean."""

    table: Int16[np.ndarray, " values"]
    colours: Mapping[Colour, int]
    advice: str

    @classmethod
    def of(
        cls,
        labels: Mapping[int, int],
        advice: str,
        colours: Mapping[Colour, int] | None = None,
        others: int = _UNKNOWN,
    ) -> "MaskCode":
        """`labels` and `colours` map to a class index or VOID. Any other value is an error, or becomes `others`."""
        table = np.full(_VALUES, others, np.int16)
        table[list(labels)] = list(labels.values())
        return cls(table, colours or {}, advice)

    def translate(self, values: Int[np.ndarray, "H W"], name: object) -> Labels:
        inside = values.min() >= 0 and values.max() < _VALUES
        labels = self.table[values] if inside else None
        if labels is None or labels.min() == _UNKNOWN:
            unknown = [v for v in np.unique(values).tolist() if not 0 <= v < _VALUES or self.table[v] == _UNKNOWN]
            raise ZegotError(f"{name} holds the value {', '.join(map(str, unknown[:8]))}, of no class. {self.advice}")
        return labels

    def read_image(self, path: Path) -> Labels:
        with open_image(path) as stored:
            image = ImageOps.exif_transpose(stored)
            values = np.asarray(image.getchannel(0) if image.mode in ("LA", "PA") else image)
        if values.dtype.kind == "f" and (values != np.round(values)).any():
            raise ZegotError(
                f"{path} holds fractions. Save masks as whole class indices, resized by nearest neighbour."
            )
        if values.ndim == 2:
            return self.translate((values != 0 if values.dtype == bool else values).astype(np.int32), path)
        return self._read_colours(values[..., :3], path)

    def _read_colours(self, rgb: UInt8[np.ndarray, "H W 3"], path: Path) -> Labels:
        packed, places = np.unique(rgb.astype(np.int32) @ np.array([65536, 256, 1], np.int32), return_inverse=True)
        colours = [(value >> 16, value >> 8 & 255, value & 255) for value in packed.tolist()]
        unknown = [colour for colour in colours if colour not in self.colours]
        # The palette goes first, because it may hold greys: VOC's car is (128, 128, 128).
        if not unknown:
            return np.array([self.colours[colour] for colour in colours], np.int16)[places].reshape(rgb.shape[:2])
        if all(len(set(colour)) == 1 for colour in colours):
            return self.translate(rgb[..., 0], path)
        shown = max(unknown, key=lambda colour: len(set(colour)) > 1)
        cause = "is not in the palette" if self.colours else "needs a palette"
        raise ZegotError(
            f"{path} has the colour {shown}, which {cause}. Save masks as class indices, or for the custom data set "
            "list each class's colour in the file that data.palette names."
        )

    def read_mat(self, path: Path, *keys: str) -> Labels:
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
    return np.asarray(Image.open(io.BytesIO(encoded))).astype(np.int16) + np.int16(VOID)
