"""Which arithmetic the towers can use on a device."""

import contextlib
import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import jax

from zegot_jax.errors import ZegotError

_FIRST_GPU_WITH_BFLOAT16 = (8, 0)  # Ampere
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
