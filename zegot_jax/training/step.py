"""One training step, for all phases: a pure function that runs on each device."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8
from ml_collections import ConfigDict

from zegot_jax.clip.image import ImageFeatures
from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.text import PackedTexts
from zegot_jax.data.classes import HIDDEN, ClassList
from zegot_jax.model import prompts
from zegot_jax.model.zegot import Outputs, ZegOT
from zegot_jax.runs.settings import model_settings
from zegot_jax.training import losses
from zegot_jax.training.devices import AXIS
from zegot_jax.training.optimizer import OptimizerSettings, make_optimizer, moments, with_moments
from zegot_jax.training.pseudo_labels import Phases, fill_hidden

Metrics = dict[str, Array]


class TrainState(NamedTuple):
    step: Int[Array, ""]  # updates made so far
    params: Params  # {"clip": frozen, "zegot": trained}
    optimizer: optax.OptState
    teacher: Params  # the frozen teacher's text embeddings and head; empty if the run has no such teacher
    unconverged_plans: Float[Array, ""]  # since the run began; a long run can pass what int32 holds


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    model: ZegOT
    classes: ClassList
    phases: Phases
    has_frozen_teacher: bool
    loss_weights: losses.LossWeights
    optimizer_settings: OptimizerSettings
    accumulation_steps: int

    @classmethod
    def of(cls, config: ConfigDict, clip: Clip, classes: ClassList) -> "Trainer":
        """`classes` are those that training knows of."""
        self_trains = bool(classes.unseen) and config.training.self_training
        return cls(
            ZegOT(clip, model_settings(config)),
            classes,
            Phases.of(config, bool(classes.unseen)),
            self_trains and config.training.teacher == "frozen",
            losses.LossWeights(**config.loss.to_dict()),
            OptimizerSettings(config.total_steps, **config.optimizer.to_dict()),
            config.accumulation_steps,
        )

    @functools.cached_property
    def _unseen(self) -> Int[np.ndarray, " U"]:
        return np.flatnonzero(self.classes.is_unseen)

    @functools.cached_property
    def _optimizer(self) -> optax.GradientTransformation:
        return make_optimizer(self.optimizer_settings)

    def class_input(self, devices: int) -> prompts.ClassInput:
        return prompts.prepare_classes(self.model.clip, self.model.settings, self.classes.texts, devices)

    def initial(self, key: PRNGKeyArray) -> Params:
        """The stored form of the state at step 0."""
        params, settings = self.model.init(key, len(self.classes)), self.model.settings
        count = 1 if settings.prompts == "ensemble" else settings.num_prompts
        text = jnp.zeros((len(self.classes), count, self.model.clip.embedding_size), jnp.float32)
        zeros = jax.tree.map(jnp.zeros_like, params)
        return {
            "step": jnp.zeros((), jnp.int32),
            "params": params,
            "moments": {"mu": zeros, "nu": zeros},
            "teacher": self._as_teacher(params["head"], text),
            "unconverged_plans": jnp.zeros((), jnp.float32),
        }

    def stored_form(self, state: TrainState) -> Params:
        """Everything but CLIP."""
        return {
            "step": state.step,
            "params": state.params["zegot"],
            "moments": moments(state.optimizer),
            "teacher": state.teacher,
            "unconverged_plans": state.unconverged_plans,
        }

    def state_from(self, stored: Params) -> TrainState:
        params = {"clip": self.model.clip.params, "zegot": stored["params"]}
        optimizer = with_moments(jax.eval_shape(self._optimizer.init, params), stored["moments"], stored["step"])
        return TrainState(stored["step"], params, optimizer, stored["teacher"], stored["unconverged_plans"])

    def step(
        self,
        state: TrainState,
        classes: prompts.ClassInput,
        pixels: UInt8[Array, "B S S 3"],
        labels: Int[Array, "B S S"],
        stop: Bool[Array, ""],
    ) -> tuple[TrainState, Metrics]:
        """`stop` is this host's wish to stop; it comes back in the metrics as the wish of any host."""
        grads, teacher, metrics = self.gradients(state, classes, pixels, labels, stop)
        # Constants: no gradient is computed for CLIP, and the compiler removes its zero update.
        frozen = jax.tree.map(jnp.zeros_like, state.params["clip"])
        updates, optimizer = self._optimizer.update({"clip": frozen, "zegot": grads}, state.optimizer, state.params)
        unconverged = state.unconverged_plans + metrics.pop("unconverged_plans", 0)
        metrics |= {
            "gradient_norm": optax.tree.norm(grads),
            "learning_rate": self.optimizer_settings.rate(state.step),
            "unconverged_plans": unconverged,
        }
        params = optax.apply_updates(state.params, updates)
        return TrainState(state.step + 1, params, optimizer, teacher, unconverged), metrics

    def gradients(
        self,
        state: TrainState,
        classes: prompts.ClassInput,
        pixels: UInt8[Array, "B S S 3"],
        labels: Int[Array, "B S S"],
        stop: Bool[Array, ""] | bool = False,
    ) -> tuple[Params, Params, Metrics]:
        """The global batch's gradients, the teacher for this step, and the metrics."""
        clip_params, params = state.params["clip"], state.params["zegot"]
        text, text_pullback = jax.vjp(lambda trained: self._embed_classes(clip_params, trained, classes), params)
        # The teacher follows the student up to the first step of self-training, and stands still from there.
        following = state.step <= self.phases.self_training_from
        current = self._as_teacher(params["head"], text)
        teacher = jax.tree.map(lambda new, old: jnp.where(following, new, old), current, state.teacher)

        labels = labels.astype(jnp.int32)
        self_training = state.step >= self.phases.self_training_from
        totals = jax.lax.psum(losses.count_labelled((labels >= 0) | ((labels == HIDDEN) & self_training)), AXIS)
        active = self_training | ~self.classes.is_unseen

        def add_part(sums: Any, part: tuple[Array, Array]) -> tuple[Any, Metrics]:
            features = self.model.encode_images(clip_params, part[0])

            def loss(head: Params, text: Float[Array, "K N D"]) -> tuple[Float[Array, ""], Metrics]:
                outputs = self.model.segment(head, features, text)
                targets = self._targets(state.step, teacher, features, outputs, part[1])
                terms = self._loss_terms(outputs, targets, active, totals)
                return terms["loss"], terms | _diagnostics(features, outputs)

            grads, metrics = jax.grad(loss, argnums=(0, 1), has_aux=True)(params["head"], text)
            return jax.tree.map(jnp.add, sums, grads), metrics

        parts = jax.tree.map(lambda x: x.reshape(self.accumulation_steps, -1, *x.shape[1:]), (pixels, labels))
        zeros = jax.tree.map(jnp.zeros_like, (params["head"], text))
        (head_grads, text_grads), metrics = jax.lax.scan(add_part, zeros, parts)
        grads = text_pullback(text_grads)[0] | {"head": head_grads}
        grads, metrics = _exchange(grads, metrics | {"stop": jnp.full(self.accumulation_steps, stop)})
        return grads, teacher, metrics

    def _embed_classes(self, clip_params: Params, params: Params, classes: prompts.ClassInput) -> Float[Array, "K N D"]:
        """Each device encodes its share of the classes. On COCO-Stuff the text tower outweighs the image tower."""
        if not isinstance(classes, PackedTexts):
            return classes
        devices, index = jax.lax.axis_size(AXIS), jax.lax.axis_index(AXIS)
        share = jax.tree.map(lambda rows: rows.reshape(devices, -1, rows.shape[1])[index], classes)
        text = prompts.embed_classes(self.model.clip, clip_params, params, share)
        return jax.lax.all_gather(text, AXIS, tiled=True)[: len(self.classes)]

    def _as_teacher(self, head: Params, text: Float[Array, "K N D"]) -> Params:
        if not self.has_frozen_teacher:
            return {}
        return {"head": {name: part for name, part in head.items() if name != "decoder"}, "text": text[self._unseen]}

    def _targets(
        self,
        step: Int[Array, ""],
        teacher: Params,
        features: ImageFeatures,
        student: Outputs,
        labels: Int[Array, "B S S"],
    ) -> Int[Array, "B S S"]:
        if not len(self._unseen):
            return labels
        logits = jax.lax.stop_gradient(student.aligned)[:, self._unseen]
        self_training = step >= self.phases.self_training_from
        if teacher:
            logits = jax.lax.cond(
                self_training & (step < self.phases.live_teacher_from),
                lambda: self.model.segment(teacher["head"], features, teacher["text"], decode=False).aligned,
                lambda: logits,
            )
        return jnp.where(self_training, fill_hidden(labels, logits, self._unseen), labels)

    def _loss_terms(
        self, outputs: Outputs, labels: Int[Array, "B S S"], active: Bool[Array, " K"], totals: losses.Totals
    ) -> Metrics:
        weights = dataclasses.asdict(self.loss_weights)
        metrics = {"loss": jnp.zeros((), jnp.float32)}
        for branch, logits in (("mpot", outputs.aligned), ("decoder", outputs.decoded)):
            if logits is not None:
                terms = losses.segmentation_losses(logits, labels, active, totals)
                metrics["loss"] += sum(weights[name] * term for name, term in terms.items())
                metrics |= {f"{branch}_{name}": term for name, term in terms.items()}
        return metrics


def _diagnostics(features: ImageFeatures, outputs: Outputs) -> Metrics:
    prompts = outputs.text.shape[2]
    metrics = {"broken_features": (~jnp.isfinite(features.pooled)).sum()}
    if prompts > 1:  # the mean cosine between two different prompts of a class
        total = jnp.square(outputs.text.sum(2)).sum(-1).mean()
        metrics["prompt_similarity"] = (total - prompts) / (prompts * (prompts - 1))
    if (transport := outputs.transport) is not None:
        metrics["marginal_error"] = transport.marginal_error.max()
        metrics["plan_entropy"] = transport.entropy.mean()
        metrics["unconverged_plans"] = (~transport.converged).sum()
    return metrics


def _exchange(grads: Params, parts: Metrics) -> tuple[Params, Metrics]:
    """Sums the gradients, and combines the metrics over the devices and the parts of their batches, in one message."""
    own_row = jnp.arange(jax.lax.axis_size(AXIS))[:, None] == jax.lax.axis_index(AXIS)
    rows = {name: jnp.where(own_row, values.astype(jnp.float32), 0) for name, values in parts.items()}
    message, unravel = ravel_pytree((grads, rows))
    grads, everywhere = unravel(jax.lax.psum(message, AXIS))
    rules: dict[str, Any] = {"marginal_error": jnp.max, "plan_entropy": jnp.mean, "prompt_similarity": jnp.mean}
    return grads, {name: rules.get(name, jnp.sum)(values) for name, values in everywhere.items()}
