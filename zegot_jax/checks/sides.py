"""The two sides of a comparison: where a function runs, and which of its forms it takes there."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zegot_jax.errors import ZegotError
from zegot_jax.training.parallel import AXIS


@contextlib.contextmanager
def forms_of(platform: str) -> Iterator[None]:
    """What is traced in this block takes the code that we give to this platform, on whichever device it then runs."""

    def choose(*arguments: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
        return forms.get(platform, default)(*arguments)

    jax.clear_caches()  # an earlier trace has chosen already
    try:
        with mock.patch.object(jax.lax, "platform_dependent", choose):
            yield
    finally:
        jax.clear_caches()


@dataclasses.dataclass(frozen=True)
class Side:
    devices: Sequence[Any]
    stands_in_for: str = ""  # the platform whose forms a CPU takes

    @classmethod
    def reference(cls) -> "Side":
        try:
            return cls(jax.devices("cpu")[:1])
        except RuntimeError as error:
            raise ZegotError("JAX has no CPU to compare with. Unset JAX_PLATFORMS, or add cpu to it.") from error

    @classmethod
    def accelerator(cls, stand_in: str = "gpu") -> "Side":
        """This machine's. If it has none, the CPU runs an accelerator's forms."""
        return cls(jax.local_devices(), stand_in if jax.default_backend() == "cpu" else "")

    @property
    def name(self) -> str:
        return (
            f"the {self.stands_in_for.upper()}'s code on the CPU" if self.stands_in_for else self.devices[0].device_kind
        )

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Every device gets all the arguments. Each array of the result has a first axis, with a row for each."""
        mesh = Mesh(np.array(self.devices), (AXIS,))
        on_each = jax.shard_map(
            lambda *own: jax.tree.map(lambda result: result[None], function(*own)),
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(AXIS),
            check_vma=False,
        )
        placed = jax.device_put(jax.device_get(arguments), NamedSharding(mesh, PartitionSpec()))
        with forms_of(self.stands_in_for) if self.stands_in_for else contextlib.nullcontext():
            return jax.device_get(jax.jit(on_each)(*placed))
