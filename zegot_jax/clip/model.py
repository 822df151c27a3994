"""A loaded CLIP: its architecture, weights, tokenizer and identity."""

import dataclasses
import functools
import hashlib
import json
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from transformers import CLIPConfig, CLIPTokenizerFast
from transformers.models.clip.modeling_flax_clip import FlaxCLIPModule

from zegot_jax.clip.conventions import PIXEL_MEAN, PIXEL_STD, Conventions
from zegot_jax.errors import ZegotError

Params = dict[str, Any]
PRECISIONS = ("auto", "float32", "bfloat16")


@dataclasses.dataclass(frozen=True, eq=False)
class Clip:
    """Compiled functions close over this object but take `params` as an argument, which keeps them small."""

    source: str
    config: CLIPConfig
    params: Params
    tokenizer: CLIPTokenizerFast
    pixel_mean: tuple[float, ...] = PIXEL_MEAN
    pixel_std: tuple[float, ...] = PIXEL_STD
    precision: str = "float32"
    fused_attention: bool = False
    file_fingerprint: str | None = None  # known once `params` are no longer as the file has them

    @property
    def patch_size(self) -> int:
        return self.config.vision_config.patch_size

    @property
    def num_layers(self) -> int:
        return self.config.vision_config.num_hidden_layers

    @property
    def embedding_size(self) -> int:
        return self.config.projection_dim

    @property
    def conventions(self) -> dict[str, Any]:
        """What `fingerprint` leaves out, as JSON. A run stores it, to hand to `load_clip` as `trained_with`."""
        return Conventions.of(self.config, self.pixel_mean, self.pixel_std).to_json()

    def bind(self, params: Params) -> FlaxCLIPModule:
        """Hugging Face's module with `params` attached, so that its submodules can be called one by one."""
        return FlaxCLIPModule(self.config, dtype=jnp.dtype(self.precision)).bind({"params": params})

    def check_crop_size(self, crop_size: int) -> None:
        if crop_size <= 0 or crop_size % self.patch_size:
            nearest = max(1, round(crop_size / self.patch_size)) * self.patch_size
            raise ZegotError(
                f"The crop size (data.crop_size) is {crop_size}, which is not a multiple of the patch size of "
                f"{self.source}, {self.patch_size}. Use {nearest}."
            )

    @functools.cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the vocabulary and the towers' float32 weights: the same from every file format."""
        towers = {name: part for name, part in self.params.items() if name != "logit_scale"}
        return self.file_fingerprint or digest_of(sorted(self.tokenizer.get_vocab().items()), towers)


def digest_of(facts: Any, params: Params) -> str:
    """SHA-256 of anything that JSON can hold, and of the weights in float32."""
    digest = hashlib.sha256(json.dumps(facts).encode())
    for name, tensor in sorted(traverse_util.flatten_dict(params, sep="/").items()):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(tensor, "<f4").data)
    return digest.hexdigest()
