"""The lines that compare the devices with the CPU in float32.

Each stage gets the reference's own inputs, so an error shows in the stage that made it, and bounds can be tight.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from zegot_jax.checks.pace import first_batch
from zegot_jax.checks.report import Verdict
from zegot_jax.checks.sides import Side
from zegot_jax.classes import VOID
from zegot_jax.clip.loading import in_precision
from zegot_jax.clip.model import Clip, Params, in_clip_precision
from zegot_jax.clip.towers.attention import attend
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.clip.towers.text import encode_texts, pack_texts
from zegot_jax.guide.loading import load_guide
from zegot_jax.model.matching import solve_plans
from zegot_jax.model.prompts import initial_context
from zegot_jax.model.zegot import ZegOT
from zegot_jax.training.running.launch import Inputs
from zegot_jax.training.step import Trainer


class Bound(NamedTuple):
    value: float
    reason: str


_IN_FLOAT32 = Bound(1e-3, "float32 rounds to 1e-7, and long sums in another order multiply that")
_ONE_LAYER = {
    "float32": Bound(1e-4, "float32 rounds to 1e-7, while TF32 would round to 5e-4"),
    "bfloat16": Bound(0.03, "bfloat16 rounds to 0.004, a few times over"),
}
_WHOLE_TOWER = {
    "float32": _IN_FLOAT32,
    "bfloat16": Bound(0.1, "bfloat16 rounds to 0.004, in each of about 100 products"),
}
_GRADIENT = Bound(0.01, "rounding can flip a ReLU, and the plans are solved only to a tolerance")
_PLAN_TOLERANCES = 30
_SCORE_SPREADS = (0.02, 0.15)  # those of CLIP's cosines, and of trained prompts'
_NAMES = 8
_SHAKING = 0.01
_REPORT = "Do not train here: try another release of JAX, and report this with the file that --json writes."
_GRADIENTS = {"the prompts": ("context",), "Q": ("head", "alignment"), "the decoder": ("head", "decoder")}
_GRADIENTS |= {"the visual prompts": ("visual",), "the guide's head": ("head", "guide")}


def _errors(found: Shaped[np.ndarray, "devices *rows D"], exact: Shaped[np.ndarray, "1 *rows D"]) -> np.ndarray:
    """Relative, for each vector. What is not finite is infinitely wrong."""
    found, exact = np.asarray(found, np.float64), np.asarray(exact, np.float64)
    errors = np.linalg.norm(found - exact, axis=-1) / np.maximum(np.linalg.norm(exact, axis=-1), 1e-30)
    return np.where(np.isnan(errors), np.inf, errors)


def _error(found: Any, exact: Any) -> float:
    """Of a whole tree, on the worst device."""

    def flat(tree: Any) -> Float[np.ndarray, "devices size"]:
        return np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)], axis=1)

    return float(_errors(flat(found), flat(exact)).max())


def _typical_error(found: Float[np.ndarray, "devices *rows D"], exact: Float[np.ndarray, "1 *rows D"]) -> float:
    """The median, since a read-out that picks outlying patches may pick others after rounding."""
    errors = _errors(found, exact).reshape(len(found), -1)
    return float(np.median(errors, axis=1).max() if np.isfinite(errors).all() else np.inf)


def _judged(
    error: float, bound: Bound, side: Side, precision: str, remedy: str = _REPORT, product: Any = None
) -> Verdict:
    message = f"Error {error:.1e} with {side.name}, in {precision}. The bound is {bound.value:g}: {bound.reason}."
    figures = {"error": error if np.isfinite(error) else None, "bound": bound.value, "precision": precision}
    if error <= bound.value:
        return Verdict("ok", message, figures, product)
    return Verdict("failed", f"{message} {remedy}", figures, product)


class Comparison:
    """On one training crop, and the run's weights before its first step."""

    def __init__(self, inputs: Inputs, exact_clip: Clip) -> None:
        self._side, self._reference = Side.accelerator(), Side.reference()
        model, config = inputs.trainer.model, inputs.record.config
        exact_clip = dataclasses.replace(
            model.clip, params=exact_clip.params, precision="float32", fused_attention=False
        )
        guide = load_guide(config.model.guide, exact_clip, inputs.record.guide_fingerprint)
        has_unlabelled = bool(len(inputs.unlabelled))
        self._trainer = Trainer.of(inputs.settings, exact_clip, inputs.trainer.classes, has_unlabelled, guide)
        self._exact, self._model = self._trainer.model, model
        if self._side.stands_in_for and config.clip.precision == "auto":  # what an accelerator would choose
            self._model = ZegOT(_in_bfloat16(exact_clip), model.settings, guide and _in_bfloat16(guide))
        self._precision = self._model.clip.precision
        batch = first_batch(inputs)
        richest = np.argmax([len(np.unique(labels[labels >= 0])) for labels in batch.labels])
        # Guessed labels are left out, since rounding may decide a tie either way.
        self._pixels, self._labels = batch.pixels[richest][None], np.maximum(batch.labels[richest][None], VOID)
        self._random = np.random.default_rng(0)
        state = inputs.trainer.initial()
        # A layer that starts at zero would leave those before it with no gradient to compare.
        self._state = state._replace(
            params=jax.tree.map(lambda leaf: leaf + _SHAKING * self._noise(leaf.shape), state.params)
        )

    def _noise(self, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
        return self._random.standard_normal(shape, np.float32)

    @property
    def _tower_remedy(self) -> str:
        if self._model.clip.fused_attention:
            return "Try --config.clip.fused_attention=False, and then --config.clip.precision=float32."
        return "Try --config.clip.precision=float32." if self._precision == "bfloat16" else _REPORT

    def _encoded(self, side: Side, model: ZegOT) -> ImageFeatures:
        def encode(weights: Params, params: Params, pixels: Shaped[Array, "1 S S 3"]) -> ImageFeatures:
            return model.encode_images(weights, pixels, params=params)._replace(pixels=pixels)

        return side(encode, model.frozen_weights, self._state.params, self._pixels)

    @functools.cached_property
    def _features(self) -> ImageFeatures:
        return self._encoded(self._reference, self._exact)

    def image_towers(self) -> Verdict:
        found, exact = self._encoded(self._side, self._model), self._features
        pairs: list[tuple[Any, Any]] = [
            (found.patches[:, :, -1], exact.patches[:, :, -1]),
            (found.pooled, exact.pooled),
        ]
        pairs += [] if exact.guide is None else [(found.guide, exact.guide)]
        error = max(_typical_error(*pair) for pair in pairs)
        return _judged(error, _WHOLE_TOWER[self._precision], self._side, self._precision, self._tower_remedy)

    def text_tower(self) -> Verdict:
        """Its embeddings, and the gradient that it passes back to the prompts."""
        clip, settings = self._exact.clip, self._exact.settings
        context = initial_context(clip, settings, jax.random.key(0))
        packed = pack_texts(clip, self._trainer.classes.texts[:_NAMES], settings.context_length)
        cotangent = self._noise((packed.ends.size, len(context), clip.embedding_size))

        def both(own: Clip, weights: Params, context: Float[Array, "N C width"]) -> tuple[Array, Array]:
            texts, pullback = jax.vjp(functools.partial(encode_texts, own, weights, packed), context)
            return texts, pullback(cotangent)[0]

        found, exact = (
            side(functools.partial(both, model.clip), model.clip.params, context)
            for side, model in ((self._side, self._model), (self._reference, self._exact))
        )
        error = max(map(_error, found, exact))
        return _judged(error, _WHOLE_TOWER[self._precision], self._side, self._precision, self._tower_remedy)

    def attention(self, side: Side) -> Verdict:
        """At the length that CLIP's image tower has, with its gradient."""
        clip, settings = self._model.clip, self._model.settings
        vision = clip.config.vision_config
        tokens = (settings.crop_size // clip.patch_size) ** 2 + 1 + settings.visual_prompts
        operands = self._noise((4, 1, tokens, vision.hidden_size)).astype(jnp.dtype(self._precision))

        @in_clip_precision
        def both(own: Clip, operands: Float[Array, "4 1 T width"]) -> list[Array]:
            cotangent, *arguments = operands.astype(own.precision)
            form = functools.partial(attend, heads=vision.num_attention_heads, fused=own.fused_attention)
            differentiated, pullback = jax.vjp(form, *arguments)
            return [form(*arguments), differentiated, *pullback(cotangent)]

        found = side(functools.partial(both, clip), operands)
        exact = self._reference(functools.partial(both, self._exact.clip), operands)
        return _judged(
            max(map(_error, found, exact)), _ONE_LAYER[self._precision], side, self._precision, self._tower_remedy
        )

    def plans(self) -> Verdict:
        settings = self._model.settings
        shape = (_NAMES, settings.num_prompts, (settings.crop_size // self._model.clip.patch_size) ** 2)
        scores = np.stack([spread * self._noise(shape) for spread in _SCORE_SPREADS])

        def solve(scores: Float[Array, "spreads K N M"]) -> tuple[Array, Array]:
            transport = solve_plans(scores, settings.mpot)
            return transport.plan, transport.marginal_error

        (found, _), (exact, missed) = self._side(solve, scores), self._reference(solve, scores)
        tolerance = max(settings.mpot.tolerance, float(missed.max()))
        bound = Bound(_PLAN_TOLERANCES * tolerance, f"either side may miss the marginals by {tolerance:.0e}")
        return _judged(
            float(np.nan_to_num(np.abs(found - exact), nan=np.inf).sum((-2, -1)).max()), bound, self._side, "float32"
        )

    def loss(self) -> Verdict:
        """The training step's own code, on all devices. The product is both sides' gradients.

        Every product is in full precision here. A run lets the decoder round, which would hide a small fault.
        """
        trains_tower, devices = self._exact.settings.visual_prompts, len(self._side.devices)
        images = self._pixels if trains_tower else jax.tree.map(lambda part: part[0], self._features)
        frozen = self._trainer.frozen(devices)

        def differentiated(side: Side) -> tuple[Params, Array]:
            # The CPU takes each device's copy of the crop in turn, since each copy has its own dropout.
            copies = devices // len(side.devices)
            settings = dataclasses.replace(self._trainer.settings, accumulation_steps=copies)
            trainer = dataclasses.replace(self._trainer, settings=settings)

            def differentiate(*arguments: Any) -> tuple[Params, Array]:
                with jax.default_matmul_precision("highest"):
                    gradients, _, metrics = trainer.gradients(*arguments)
                return gradients, metrics["loss"]

            batch = jax.tree.map(lambda part: part.repeat(copies, 0), (images, self._labels))
            return side(differentiate, self._state, frozen, *batch)

        gradients, losses = zip(differentiated(self._side), differentiated(self._reference), strict=True)
        return _judged(_error(*losses), _IN_FLOAT32, self._side, "float32", product=gradients)

    def gradient_lines(self) -> dict[str, Callable[[tuple[Params, Params]], Verdict]]:
        """One for each trained part that this model has."""

        def judge(path: tuple[str, ...], gradients: tuple[Params, Params]) -> Verdict:
            return _judged(_error(*(_part(own, path) for own in gradients)), _GRADIENT, self._side, "float32")

        parts = {name: path for name, path in _GRADIENTS.items() if _part(self._state.params, path) is not None}
        return {f"gradient of {name}": functools.partial(judge, path) for name, path in parts.items()}


def _part(params: Any, path: tuple[str, ...]) -> Any:
    return functools.reduce(lambda tree, key: tree and tree.get(key), path, params)


def _in_bfloat16(tower: Any) -> Any:
    return dataclasses.replace(
        tower, params=in_precision(jax.device_get(tower.params), "bfloat16"), precision="bfloat16"
    )


def compared(inputs: Inputs, exact_clip: Clip) -> Verdict:
    comparison, side = Comparison(inputs, exact_clip), Side.accelerator()
    message = "The next lines compare this machine's devices with its CPU in float32."
    if side.stands_in_for:
        message = "There is no accelerator, so the next lines test only the code that one gets. Check again on it."
    return Verdict("ok", message, product=comparison)
