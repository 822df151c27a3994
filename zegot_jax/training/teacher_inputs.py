"""What a teacher predicts from: a part of the batch, and a frozen copy of the weights."""

from typing import NamedTuple

from jaxtyping import Array, Float, Shaped

from zegot_jax.clip.model import Params
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.layers import resized
from zegot_jax.model.zegot import Outputs, ZegOT


class TeacherInputs(NamedTuple):
    """A part of a batch."""

    clip: Params
    wordings: Float[Array, "wordings D"] | None
    features: ImageFeatures
    student: Outputs

    @property
    def pixels(self) -> Shaped[Array, "B S S 3"]:
        assert self.features.pixels is not None
        return self.features.pixels

    def segmented_by(self, model: ZegOT, kept: Params, decode: bool) -> Outputs:
        """What the weights of `freeze` predict. Only visual prompts need the image tower again."""
        own = model.encode_images(self.clip, self.pixels, decode, kept) if "visual" in kept else self.features
        return model.segment(kept["head"], own, kept["text"], decode)

    def upsampled(self, maps: Float[Array, "B *K h w"]) -> Float[Array, "B *K S S"]:
        """To the labels' size, along the edges that a guide finds."""
        if guidance := self.student.guide:
            maps = guidance.sharpened(maps) if maps.ndim == 4 else guidance.sharpened(maps[:, None])[:, 0]
        return resized(maps, self.pixels.shape[1:3])


def freeze(params: Params, text: Float[Array, "K N D"], decode: bool) -> Params:
    """What a frozen teacher needs to predict the classes in `text`."""
    head = {name: part for name, part in params["head"].items() if decode or name != "decoder"}
    return {"head": head, "text": text, **({"visual": params["visual"]} if "visual" in params else {})}
