"""What the peers share: each learns from random crops of whole photos' features, and predicts a photo in one pass."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, UInt8
from PIL import Image

from zegot_jax.images.masks import Labels
from zegot_jax.progress import progress_bar

STEPS, BATCH, RATE, DECAY, WARM_UP = 800, 8, 3e-3, 0.01, 0.05
CELLS, _PIXELS = 4, 16  # along each side of a patch
_CROP, _OVERHANG = 16, 4  # patches; a crop that hangs over an edge is moved inward, so edges are seen often enough


class Encoded(NamedTuple):
    features: Float[np.ndarray, "*batch h w layers C"]
    pixels: UInt8[np.ndarray, "*batch _H _W 3"]
    labels: Int[np.ndarray, "*batch H W"]  # one for each cell


Head = Callable[[Encoded], Float[np.ndarray, "_h _w K"]]  # one photo's logits, on a grid of the head's choice
Peer = Callable[[Sequence[Encoded], int], Head]  # trains a head on these photos, for this many classes


class Encoder(NamedTuple):
    """A frozen tower, which sees each photo at a short side of about `side` pixels."""

    features: Callable[[UInt8[np.ndarray, "1 H W 3"]], Float[Array, "1 h w layers C"]]
    patch_size: int
    side: int

    def __call__(self, photo: Image.Image, labels: Labels) -> Encoded:
        width, height = (max(1, round(own * self.side / self.patch_size / min(photo.size))) for own in photo.size)

        def scaled(image: Image.Image, per_patch: int, kind: Image.Resampling = Image.Resampling.BICUBIC) -> np.ndarray:
            return np.asarray(image.resize((per_patch * width, per_patch * height), kind))

        features = np.asarray(self.features(scaled(photo, self.patch_size)[None]), np.float16)[0]
        cells = scaled(Image.fromarray(labels.astype(np.int32)), CELLS, Image.Resampling.NEAREST)
        return Encoded(features, scaled(photo, _PIXELS), cells)


def batches(photos: Sequence[Encoded], title: str) -> Iterator[Encoded]:
    """Every peer gets the same ones."""
    rng, patches = np.random.default_rng(0), min(_CROP, *photos[0].features.shape[:2])

    def crop(photo: Encoded) -> list[np.ndarray]:
        rooms = np.array(photo.features.shape[:2]) - patches
        y, x = np.clip(rng.integers(-_OVERHANG, rooms + _OVERHANG, endpoint=True), 0, rooms)
        return [
            part[scale * y : scale * (y + patches), scale * x : scale * (x + patches)]
            for part, scale in zip(photo, (1, _PIXELS, CELLS), strict=True)
        ]

    for _ in progress_bar(title, STEPS, "step", range(STEPS)):
        crops = [crop(photos[index]) for index in rng.integers(len(photos), size=BATCH)]
        yield Encoded(*map(np.stack, zip(*crops, strict=True)))
