"""A loaded CLIP: its architecture, weights, tokenizer and identity, and the precision that it runs in."""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from transformers import CLIPConfig, CLIPTokenizerFast
from transformers.models.clip.modeling_flax_clip import FlaxCLIPModule

from zegot_jax.clip.conventions import PIXEL_MEAN, PIXEL_STD, Conventions
from zegot_jax.clip.towers.attention import Fused
from zegot_jax.errors import ZegotError

_FIRST_GPU_WITH_BFLOAT16 = (8, 0)  # Ampere
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Params = dict[str, Any]
PRECISIONS = ("auto", "float32", "bfloat16")


class _HasPrecision(Protocol):
    @property
    def precision(self) -> str: ...


Model = TypeVar("Model", bound=_HasPrecision)


class Hardware(NamedTuple):
    platform: str
    name: str
    capability: tuple[int, ...] | None = None  # of an NVIDIA GPU

    @classmethod
    def here(cls) -> "Hardware":
        device = jax.local_devices()[0]
        parts = str(getattr(device, "compute_capability", "")).split(".")  # AMD's is a name, such as gfx90a
        numbered = all(part.isdecimal() for part in parts)
        return cls(device.platform, device.device_kind, tuple(map(int, parts)) if numbered else None)

    @property
    def has_bfloat16(self) -> bool:
        return self.capability is None or self.capability >= _FIRST_GPU_WITH_BFLOAT16


def choose_precision(wanted: str, hardware: Hardware) -> str:
    if wanted == "auto":
        return "bfloat16" if hardware.platform != "cpu" and hardware.has_bfloat16 else "float32"
    if wanted == "bfloat16" and not hardware.has_bfloat16:
        raise ZegotError(
            f"clip.precision is bfloat16, which the {hardware.name} lacks: that needs compute capability 8.0 or later. "
            "Use auto or float32."
        )
    return wanted


def in_clip_precision(
    tower: Callable[Concatenate[Model, Arguments], Result],
) -> Callable[Concatenate[Model, Arguments], Result]:
    """Unless told otherwise, an A100 rounds the operands of a float32 product to TF32, and a TPU to bfloat16."""

    @functools.wraps(tower)
    def run(model: Model, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest") if model.precision == "float32" else contextlib.nullcontext():
            return tower(model, *arguments, **options)

    return run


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
    fused_attention: Fused = False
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
