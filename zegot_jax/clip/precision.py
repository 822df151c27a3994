"""Which arithmetic the towers can use on a device."""

from typing import NamedTuple

import jax

from zegot_jax.errors import ZegotError

_FIRST_GPU_WITH_BFLOAT16 = (8, 0)  # Ampere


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
