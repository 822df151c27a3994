"""One training step, for all phases: a pure function that runs on each device."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8

from zegot_jax.classes import ClassList
from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.clip.towers.text import PackedTexts
from zegot_jax.guide.tower import Guide
from zegot_jax.layers import Keys, for_images
from zegot_jax.model import prompts
from zegot_jax.model.zegot import ZegOT, initial_key, keeping_text
from zegot_jax.training import losses, optimizer, parallel
from zegot_jax.training.additions.search import Search
from zegot_jax.training.diagnostics import diagnostics
from zegot_jax.training.measures import Max, Measures, Metrics
from zegot_jax.training.objective import drift_weight, objective
from zegot_jax.training.parallel import AXIS
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.teacher import Phases, Teacher
from zegot_jax.training.teacher_inputs import TeacherInputs


class TrainState(NamedTuple):
    """All that a checkpoint holds: whatever training reads, apart from the data, the config and CLIP."""

    step: Int[Array, ""]  # updates made so far
    params: Params
    opt_state: optax.OptState
    anchor: Params  # what the prompts and Q are pulled back to
    teacher: Params  # its frozen weights, and whatever else it keeps; empty if the run needs none
    unconverged_plans: Float[Array, ""]  # since the run began; a long run can pass what int32 holds


class Frozen(NamedTuple):
    """What every step reads and none writes."""

    clip: Params
    classes: prompts.ClassInput
    wordings: Float[Array, "wordings D"] | None = None  # as CLIP reads them untrained, for the teacher
    stock_text: Float[Array, "K D"] | None = None  # likewise, for the regularisers


Images = UInt8[Array, "B S S 3"] | ImageFeatures


class _Part(NamedTuple):
    images: Images
    labels: Int[Array, "B S S"]
    keys: Keys  # one for each image's dropout


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    settings: RunSettings
    model: ZegOT
    classes: ClassList
    teacher: Teacher
    loss: losses.LossSettings  # with the drift's weight for this many photos
    areas: Int[np.ndarray, " K"] | None = None  # of the classes, in the visible labels

    @classmethod
    def of(
        cls,
        settings: RunSettings,
        clip: Clip,
        classes: ClassList,
        unlabelled_photos: bool = False,
        guide: Guide | None = None,
        labelled_photos: int = 0,
        areas: Int[np.ndarray, " K"] | None = None,
    ) -> "Trainer":
        """`classes` are those that training knows of."""
        model = ZegOT(clip, settings.model, guide)
        loss = dataclasses.replace(settings.loss, text_drift=drift_weight(settings.loss.text_drift, labelled_photos))
        searches = classes.undrawn or unlabelled_photos
        search = Search(model, classes, unlabelled_photos, settings.training.strict_search) if searches else None
        return cls(settings, model, classes, Teacher.of(settings, model, classes, search), loss, areas)

    @property
    def phases(self) -> Phases:
        return self.teacher.phases

    def initial(self) -> TrainState:
        return jax.device_get(jax.jit(self._initial)(initial_key(self.settings.seed)))

    def state_shapes(self) -> TrainState:
        return jax.eval_shape(self._initial, initial_key(self.settings.seed))

    def _initial(self, key: PRNGKeyArray) -> TrainState:
        params = self.model.init(key, len(self.classes), self.areas)
        state = self._starting_at(params)
        if "alignment" not in params["head"]:
            return state
        # The anchor is the Q that keeps CLIP's own alignment: a random start is not worth returning to.
        keeping = params["head"]["alignment"] | {"kernel": keeping_text(self.model.clip.embedding_size)}
        return state._replace(anchor=state.anchor | optimizer.text_weights({"head": {"alignment": keeping}}))

    def starting_at(self, params: Params) -> TrainState:
        """The state before the first step, for weights that come from elsewhere."""
        return jax.device_get(jax.jit(self._starting_at)(params))

    def _starting_at(self, params: Params) -> TrainState:
        text = jnp.zeros((len(self.classes), self.model.prompt_count, self.model.clip.embedding_size), jnp.float32)
        return TrainState(
            step=jnp.int32(0),
            params=params,
            opt_state=optimizer.make_optimizer(self.settings.optimizer).init({"clip": {}, "zegot": params}),
            anchor=optimizer.text_weights(params),
            teacher=self.teacher.initial(params, text),
            unconverged_plans=jnp.float32(0),
        )

    def frozen(self, devices: int) -> Frozen:
        names = self.model.clip, self.model.settings, self.classes.texts
        wordings = self.teacher.search.embed_wordings() if self.teacher.search else None
        stock_text = prompts.stock_text(*names) if self.loss.text_drift else None
        return Frozen(self.model.frozen_weights, prompts.prepare_classes(*names, devices), wordings, stock_text)

    def step(
        self,
        state: TrainState,
        frozen: Frozen,
        images: Images,
        labels: Int[Array, "B S S"],
        stop: Bool[Array, ""],
    ) -> tuple[TrainState, Metrics]:
        """`stop` is this host's wish to stop; it comes back in the metrics as the wish of any host."""
        grads, teacher, metrics = self.gradients(state, frozen, images, labels, stop)
        update_rule = optimizer.make_optimizer(self.settings.optimizer, state.anchor)
        params, opt_state = optimizer.update(update_rule, frozen.clip, state.params, state.opt_state, grads)
        teacher, metrics = self.teacher.after(teacher, metrics)
        unconverged = state.unconverged_plans + metrics["unconverged_plans"]
        metrics |= {
            "gradient_norm": jnp.linalg.norm(ravel_pytree(grads)[0]),  # one sum, not one for each array
            "learning_rate": self.settings.optimizer.rate(state.step),
            "unconverged_plans": unconverged,
        }
        return TrainState(state.step + 1, params, opt_state, state.anchor, teacher, unconverged), metrics

    def gradients(
        self,
        state: TrainState,
        frozen: Frozen,
        images: Images,
        labels: Int[Array, "B S S"],
        stop: Bool[Array, ""] | bool = False,
    ) -> tuple[Params, Params, Metrics]:
        """The paper's Algorithm 2. Returns the global batch's gradients, this step's teacher, and the metrics."""
        # Phase 1 knows the seen classes only. Phase 2, self-training, adds the unseen ones and their hidden pixels.
        self_training = state.step >= self.phases.self_training_from
        active = self_training | ~self.classes.is_unseen
        totals = jax.lax.psum(
            losses.count_labelled(self.teacher.may_label(state.step, self.loss.sampled(labels))), AXIS
        )

        # The text is the same for every image, so its tower runs once, outside the loss.
        text, text_pullback = jax.vjp(lambda params: self._embed_classes(frozen, params), state.params)
        teacher = self.teacher.at(state.step, state.teacher, state.params, text)

        def loss(params: Params, text: Float[Array, "K N D"], part: _Part) -> tuple[Float[Array, ""], Measures]:
            features, outputs = self.model.forward(frozen.clip, params, part.images, text, True, active, part.keys)
            inputs = jax.lax.stop_gradient(TeacherInputs(frozen.clip, frozen.wordings, features, outputs))
            targets, teachers_measures = self.teacher.label(state.step, teacher, inputs, part.labels)
            mean, terms = objective(self.loss, params, text, outputs, targets, active, totals, frozen.stock_text)
            measures = terms | diagnostics(features, outputs, targets) | teachers_measures
            measures |= self.teacher.count(self.loss.sampled(part.labels), self.loss.sampled(targets), self.classes)
            measures["loss"], measures["stop"] = mean, Max(jnp.asarray(stop))
            return mean.total, measures

        differentiate = jax.grad(loss, argnums=(0, 1), has_aux=True)
        batch = _Part(images, labels.astype(jnp.int32), self._dropout_keys(state.step, len(labels)))
        (grads, text_grads), measures = parallel.accumulate(
            lambda part: differentiate(state.params, text, part),
            batch,
            self.settings.accumulation_steps,
            (state.params, text),
        )
        grads = jax.tree.map(jnp.add, grads, text_pullback(text_grads)[0])
        grads, (metrics, divisors) = parallel.exchange(grads, measures)
        # The loss is a mean whose count is known only now that the whole batch has been seen.
        return jax.tree.map(lambda grad: grad / divisors["loss"], grads), teacher, metrics

    def _embed_classes(self, frozen: Frozen, params: Params) -> Float[Array, "K N D"]:
        """Each device encodes its share of the classes. On COCO-Stuff the text tower outweighs the image tower."""
        if not isinstance(frozen.classes, PackedTexts):
            return frozen.classes

        def embed(rows: PackedTexts) -> Float[Array, "rows N D"]:
            return prompts.embed_classes(self.model.clip, frozen.clip, params, rows)

        return parallel.shared_out(embed, frozen.classes)[: len(self.classes)]

    def _dropout_keys(self, step: Int[Array, ""], images: int) -> Keys:
        """By the seed, the step and the image's place, so that a run resumes exactly, on any number of devices."""
        key = jax.random.fold_in(jax.random.key(np.uint32(self.settings.seed)), step)
        return for_images(key, parallel.places_in_batch(images))
