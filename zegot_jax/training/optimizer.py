"""AdamW over `{"clip": ..., "zegot": ...}`, with CLIP frozen."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from zegot_jax.clip.model import Params


@dataclasses.dataclass(frozen=True)
class OptimizerSettings:
    total_steps: int
    learning_rate: float
    final_learning_rate: float
    warmup_steps: int
    decay_power: float
    weight_decay: float
    decoder_rate_factor: float = 1.0

    def rate(self, index: Int[Array, ""] | int) -> Float[Array, ""]:
        """Polynomial decay over the whole run, times a linear warm-up."""
        decay = optax.polynomial_schedule(
            self.learning_rate, self.final_learning_rate, self.decay_power, max(1, self.total_steps)
        )
        return decay(index) * jnp.minimum(1.0, (index + 1) / max(1, self.warmup_steps))


def make_optimizer(settings: OptimizerSettings) -> optax.GradientTransformation:
    def matrices(params: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    def in_decoder(params: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: jax.tree_util.DictKey("decoder") in path, params)

    adamw = optax.chain(
        optax.adamw(settings.rate, weight_decay=settings.weight_decay, mask=matrices),
        optax.masked(optax.scale(settings.decoder_rate_factor), in_decoder),
    )
    # `masked` passes the gradients that it skips on as updates, so CLIP's must be zeroed by a mask of their own.
    return optax.chain(
        optax.masked(adamw, {"clip": False, "zegot": True}),
        optax.masked(optax.set_to_zero(), {"clip": True, "zegot": False}),
    )


def moments(state: optax.OptState) -> dict[str, Params]:
    """All that must be stored of the state, in a form that does not depend on how Optax nests it."""
    return {name: optax.tree.get(state, name)["zegot"] for name in ("mu", "nu")}


def with_moments(state: optax.OptState, stored: dict[str, Params], step: Any) -> optax.OptState:
    restored = {name: optax.tree.get(state, name) | {"zegot": value} for name, value in stored.items()}
    return optax.tree.set(state, count=step, **restored)
