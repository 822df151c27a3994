"""PAMR on a photo of any size, with programs of one shape."""

import dataclasses
import threading

import jax
import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from zegot_jax.inference import pamr, windows

MAX_CLASSES = 32  # refined in one photo; on a CPU they add about a fifth to ViT-B/16's time
_MAX_ASPECT = 8  # a longer photo is refined at a smaller size, which bounds the memory
_CHUNK = 4  # classes in one call
_SMALL_SIDE, _SMALL_DILATIONS = 128, (1, 2, 4)
_USUAL_SIDE = 336  # the short side that `pamr.DILATIONS` suit

_affinities = jax.jit(pamr.pixel_affinities, static_argnames="dilations")
_refine = jax.jit(pamr.refine)
_one_at_a_time = threading.Lock()  # or each labelling thread would trace the programs for itself


@dataclasses.dataclass(frozen=True)
class Refiner:
    """Works at the size at which the network saw the photo, on upright strips that are padded to one shape."""

    short_side: int

    @property
    def dilations(self) -> tuple[int, ...]:
        if self.short_side <= _SMALL_SIDE:
            return _SMALL_DILATIONS
        return tuple(round(step * self.short_side / _USUAL_SIDE) for step in pamr.DILATIONS)

    @property
    def _reach(self) -> int:
        """How far one pixel's influence travels. Strips that overlap by this give the whole photo's result."""
        return pamr.ITERATIONS * max(self.dilations)

    @property
    def _strip_length(self) -> int:
        return max(self.short_side * 3 // 2 + 8, 3 * self._reach)  # most photos are at most 3:2, and so one strip

    def guide(self, photo: Image.Image) -> UInt8[np.ndarray, "h w 3"]:
        return np.asarray(windows.scaled(photo, self.short_side, _MAX_ASPECT * self.short_side))

    def __call__(
        self, scores: Float[np.ndarray, "K h w"], guide: UInt8[np.ndarray, "h w 3"]
    ) -> Float[np.ndarray, "K h w"]:
        if guide.shape[1] > guide.shape[0]:
            return self(scores.swapaxes(1, 2), guide.swapaxes(0, 1)).swapaxes(1, 2)
        refined, done = np.empty_like(scores), 0
        while done < len(guide):
            start = max(0, done - self._reach)
            stop = start + self._strip_length
            sound_until = len(guide) if stop >= len(guide) else stop - self._reach
            strip = self._refine_strip(scores[:, start:stop], guide[start:stop])
            refined[:, done:sound_until] = strip[:, done - start : sound_until - start]
            done = sound_until
        return refined

    def _refine_strip(
        self, scores: Float[np.ndarray, "K h w"], guide: UInt8[np.ndarray, "h w 3"]
    ) -> Float[np.ndarray, "K h w"]:
        count, height, width = scores.shape
        padding = (0, self._strip_length - height), (0, self.short_side - width)
        padded = np.pad(scores, ((0, -count % _CHUNK), *padding))
        with _one_at_a_time:
            affinities = _affinities(np.pad(guide, (*padding, (0, 0)), mode="edge"), dilations=self.dilations)
            chunks = [
                _refine(chunk, affinities, size=(height, width)) for chunk in np.split(padded, len(padded) // _CHUNK)
            ]
        return np.concatenate([np.asarray(chunk)[:, :height, :width] for chunk in chunks])[:count]
