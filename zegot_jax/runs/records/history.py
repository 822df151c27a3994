"""A run's history: the launches that trained it, and what each changed."""

import dataclasses
import importlib.metadata
import platform
from typing import Any

import jax

import zegot_jax

_LIBRARIES = (
    *("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "ott-jax", "transformers"),
    *("tensorflow-datasets", "grain", "numpy", "pillow"),
)


@dataclasses.dataclass(frozen=True)
class Launch:
    """What trained the steps after `step`. A later launch that begins no later than this one replaces its steps."""

    step: int
    overrides: dict[str, Any]  # the user's own settings, by dotted key
    changes: dict[str, list[Any]]  # since the launch before: each key's old and new value
    versions: dict[str, str]  # empty for a launch that stored none
    devices: str

    @classmethod
    def now(cls, step: int, overrides: dict[str, Any], changes: dict[str, list[Any]]) -> "Launch":
        versions = {"zegot_jax": zegot_jax.__version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
        devices = f"{jax.device_count()} × {jax.devices()[0].device_kind} in {jax.process_count()} process(es)"
        return cls(step, overrides, changes, versions, devices)

    def merely_resumes(self, earlier: "Launch") -> bool:
        same_machinery = (self.versions, self.devices) == (earlier.versions, earlier.devices)
        return same_machinery and not self.changes and self.step >= earlier.step
