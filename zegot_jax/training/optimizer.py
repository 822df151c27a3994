"""AdamW over `{"clip": ..., "zegot": ...}`, with CLIP frozen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from zegot_jax.clip.model import Params

_TEXT_MODULES = ("context", "alignment")


@dataclasses.dataclass(frozen=True)
class OptimizerSettings:
    total_steps: int
    learning_rate: float
    final_learning_rate: float
    warmup_steps: int
    decay_power: float
    weight_decay: float
    decoder_rate_factor: float = 1.0
    text_rate_factor: float = 1.0
    text_pull: float = 0.0
    restart_at: float = 0.0
    decay_before_restart: bool = True

    def rate(self, index: Int[Array, ""] | int) -> Float[Array, ""]:
        restart = round(self.restart_at * self.total_steps)
        if not restart:
            return self._cycle(index, self.total_steps)
        first = self._cycle(index, restart if self.decay_before_restart else self.total_steps)
        return jnp.where(index < restart, first, self._cycle(index - restart, self.total_steps - restart))

    def _cycle(self, index: Int[Array, ""] | int, steps: int) -> Float[Array, ""]:
        """Polynomial decay over `steps`, times a linear warm-up."""
        decay = optax.polynomial_schedule(self.learning_rate, self.final_learning_rate, self.decay_power, max(1, steps))
        return decay(index) * jnp.minimum(1.0, (index + 1) / max(1, self.warmup_steps))


def text_weights(params: Params) -> dict[str, Array]:
    """The prompts and Q, which shape the text embeddings, each under its path."""
    leaves = jax.tree.leaves_with_path(params)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if _is_within(path, _TEXT_MODULES)}


def _is_within(path: tuple[Any, ...], modules: tuple[str, ...]) -> bool:
    return any(jax.tree_util.DictKey(module) in path for module in modules)


def make_optimizer(settings: OptimizerSettings, text_anchor: Params | None = None) -> optax.GradientTransformation:
    """`text_anchor` holds the values that the `text_weights` are pulled towards, if any."""
    anchors = text_anchor or {}

    def matrices(params: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    def within(*modules: str) -> Callable[[Any], Any]:
        return lambda params: jax.tree.map_with_path(lambda path, _: _is_within(path, modules), params)

    def pull_back(path: tuple[Any, ...], update: Array, weight: Array) -> Array:
        """Decoupled weight decay, towards the anchor in place of zero."""
        anchor = anchors.get(jax.tree_util.keystr(path[1:]))  # the path begins with "zegot"
        return update if anchor is None else update + settings.text_pull * (weight - anchor)

    adamw = optax.chain(
        optax.scale_by_adam(),
        optax.add_decayed_weights(settings.weight_decay, matrices),
        optax.stateless(functools.partial(jax.tree.map_with_path, pull_back)),
        optax.scale_by_learning_rate(settings.rate),
        optax.masked(optax.scale(settings.decoder_rate_factor), within("decoder")),
        optax.masked(optax.scale(settings.text_rate_factor), within(*_TEXT_MODULES)),
    )
    # `masked` passes the gradients that it skips on as updates, so CLIP's must be zeroed by a mask of their own.
    return optax.chain(
        optax.masked(adamw, {"clip": False, "zegot": True}),
        optax.masked(optax.set_to_zero(), {"clip": True, "zegot": False}),
    )


def update(
    optimizer: optax.GradientTransformation, clip: Params, params: Params, moments: Params, step: Array, grads: Params
) -> tuple[Params, Params]:
    """The trained weights and AdamW's moments after one update. The moments and the step are its whole state."""
    everything = {"clip": clip, "zegot": params}
    state = jax.eval_shape(optimizer.init, everything)
    restored = {name: optax.tree.get(state, name) | {"zegot": value} for name, value in moments.items()}
    # No gradient is computed for CLIP, and the compiler removes its zero update.
    all_grads = {"clip": jax.tree.map(jnp.zeros_like, clip), "zegot": grads}
    updates, state = optimizer.update(all_grads, optax.tree.set(state, count=step, **restored), everything)
    return optax.apply_updates(everything, updates)["zegot"], {
        name: optax.tree.get(state, name)["zegot"] for name in moments
    }
