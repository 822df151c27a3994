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
from zegot_jax.runs.state.arrays import dotted

_TEXT_MODULES = ("context", "alignment")
_GUIDE_RATE_FACTOR = 3.0  # its head starts from nothing, so it must learn faster than the text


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
    return {dotted(path): leaf for path, leaf in leaves if _is_within(path, _TEXT_MODULES)}


def _is_within(path: tuple[Any, ...], modules: tuple[str, ...]) -> bool:
    return any(jax.tree_util.DictKey(module) in path for module in modules)


def direction() -> optax.GradientTransformation:
    """From gradients to the direction of an update. With the decay and the rate that follow it, this is AdamW."""
    return optax.scale_by_adam()


def update_rule(settings: OptimizerSettings, text_anchor: Params | None = None) -> optax.GradientTransformation:
    """For the trained weights. `text_anchor` holds the values that the `text_weights` decay towards, if any."""
    anchors = text_anchor if text_anchor and settings.text_pull else {}

    def matrices(params: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    def within(*modules: str) -> Callable[[Any], Any]:
        return lambda params: jax.tree.map_with_path(lambda path, _: _is_within(path, modules), params)

    def pull_back(path: tuple[Any, ...], update: Array, weight: Array) -> Array:
        """Decoupled weight decay, towards the anchor in place of zero."""
        anchor = anchors.get(dotted(path).removeprefix("zegot."))
        return update if anchor is None else update + settings.text_pull * (weight - anchor)

    # A checkpoint stores each part's state under its name here.
    return optax.named_chain(
        ("direction", direction()),
        ("decay", optax.add_decayed_weights(settings.weight_decay, matrices)),
        ("pull", optax.stateless(functools.partial(jax.tree.map_with_path, pull_back))),
        ("rate", optax.scale_by_learning_rate(settings.rate)),
        ("decoder_rate", optax.masked(optax.scale(settings.decoder_rate_factor), within("decoder"))),
        ("guide_rate", optax.masked(optax.scale(_GUIDE_RATE_FACTOR), within("detail"))),
        ("text_rate", optax.masked(optax.scale(settings.text_rate_factor), within(*_TEXT_MODULES))),
    )


def make_optimizer(settings: OptimizerSettings, text_anchor: Params | None = None) -> optax.GradientTransformation:
    trained = update_rule(settings, text_anchor)
    # `masked` passes the gradients that it skips on as updates, so CLIP's must be zeroed by a mask of their own.
    return optax.named_chain(
        ("trained", optax.masked(trained, {"clip": False, "zegot": True})),
        ("frozen", optax.masked(optax.set_to_zero(), {"clip": True, "zegot": False})),
    )


def update(
    optimizer: optax.GradientTransformation, clip: Params, params: Params, state: optax.OptState, grads: Params
) -> tuple[Params, optax.OptState]:
    """The trained weights and the optimiser's state after one update.

    The masks give CLIP no state and a zero update. It is not returned, since a step would then copy all its weights.
    """
    everything = {"clip": clip, "zegot": params}
    # No gradient is computed for CLIP, and the compiler removes its zero update.
    all_grads = {"clip": jax.tree.map(jnp.zeros_like, clip), "zegot": grads}
    updates, state = optimizer.update(all_grads, state, everything)
    return optax.apply_updates(everything, updates)["zegot"], state
