"""`zegot_jax.Model`: the weights, forward pass and loss that `train` and `Segmenter` use, for a user's own loop."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray, Shaped
from ml_collections import ConfigDict

from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError, bullet_list
from zegot_jax.guide.guidance import FIXED_WEIGHTS
from zegot_jax.images.scenes import ValueRange
from zegot_jax.inference.functions import (
    ClassChannels,
    OutputsWithBranches,
    WholePhotoFunction,
    as_batch,
    checked_pixels,
    checked_value_range,
)
from zegot_jax.inference.predictor import untied, with_every_derivative
from zegot_jax.inference.vocabulary import ChannelLayout
from zegot_jax.layers import for_images
from zegot_jax.model import prompts
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.mpot.batching import sharded_like, without_mesh
from zegot_jax.progress import guarded_logging
from zegot_jax.runs import hosts
from zegot_jax.runs.configs.loading import ConfigSource, as_config
from zegot_jax.runs.locations import local_folder, writable
from zegot_jax.runs.records.own_matching import matching_fingerprint
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.records.resuming import Request
from zegot_jax.runs.sharing.export import LoadedRun, Trained, load_run, with_moved_towers, write_export
from zegot_jax.runs.state.arrays import misfits, named_leaves, shaped_as, to_arrays
from zegot_jax.runs.urls import Location
from zegot_jax.training import losses, measures, optimizer, parallel
from zegot_jax.training.objective import objective
from zegot_jax.training.pixel_sums import Terms
from zegot_jax.training.running.launch import load_inputs, warm_start_params
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.step import Frozen, Trainer


class _Leaves(NamedTuple):
    """The model's arrays, none of which is trained."""

    frozen: Frozen
    wordings: prompts.ClassInput  # those of `apply`, which has a channel for each wording of a class
    fixed: Params  # the guide's `FIXED_WEIGHTS`


class _Batch(NamedTuple):
    pixels: Shaped[Array, "*batch H W 3"]
    labels: Int[Array, "*batch H W"]
    active: Bool[Array, " K"]
    key: Key[Array, ""] | None


@dataclasses.dataclass(frozen=True, eq=False)
class _Definition:
    """What is static in a `Model`. Its jitted functions are its own, so that no cache keeps CLIP alive after it."""

    record: RunRecord
    trainer: Trainer
    layout: ChannelLayout
    params: Params  # on the host, so that a loop may donate its copy
    anchor: Params  # what L2-SP decays the text's weights towards

    @functools.cached_property
    def embed(self) -> Callable[[Params, Params, prompts.ClassInput], Float[Array, "rows N D"]]:
        return jax.jit(functools.partial(prompts.embed_classes, self.trainer.model.clip))

    @functools.cached_property
    def prediction(self) -> Callable[[ValueRange], WholePhotoFunction]:
        network = with_every_derivative(self.trainer.model)
        return functools.cache(functools.partial(WholePhotoFunction, network, self.layout.decode, None))

    @functools.cached_property
    def loss(self) -> Callable[..., tuple[Float[Array, ""], Terms]]:
        return jax.jit(self._loss, static_argnames=("value_range", "axis_name"))

    def _loss(
        self, params: Params, frozen: Frozen, batch: _Batch, value_range: ValueRange, axis_name: Hashable | None
    ) -> tuple[Float[Array, ""], Terms]:
        def of_whole_batch(counts: Any) -> Any:
            return counts if axis_name is None else jax.lax.psum(counts, axis_name)

        settings, class_count = self.trainer.loss, len(self.trainer.classes)
        pixels = as_batch(batch.pixels, value_range)
        labels, count = batch.labels.reshape(pixels.shape[:3]).astype(jnp.int32), pixels.shape[0]
        places = jnp.arange(count) if axis_name is None else parallel.places_in_batch(count, axis_name)
        text = self.embed(frozen.clip, params, frozen.classes)[:class_count]
        keys = for_images(batch.key, places)
        _, outputs = self.trainer.model.forward(frozen.clip, params, pixels, text, True, batch.active, keys)
        totals = of_whole_batch(losses.count_labelled(settings.sampled(labels) >= 0))
        mean, terms = objective(settings, params, text, outputs, labels, batch.active, totals, frozen.stock_text)
        terms["loss"] = mean
        values = measures.combine(terms, of_whole_batch(measures.tabulate(terms))[None]).values
        # Compiled code cannot raise, and a label of no active class must not be trained on in silence.
        is_bad = of_whole_batch(_bad_labels(labels, batch.active).sum()) > 0
        return values.pop("loss") * jnp.where(is_bad, jnp.nan, 1), values


@jax.tree_util.register_pytree_node_class
class Model:
    """ZegOT as `params` and pure functions of them. Make one with `from_config` or `load`.

    It is a pytree of the frozen weights. Pass it to a jitted function as an argument, and CLIP is not compiled in as
    constants. The model is that of Kim, Oh and Ye (arXiv 2301.12171).
    """

    def __init__(self, definition: _Definition, leaves: _Leaves) -> None:
        self._definition, self._leaves = definition, leaves

    @classmethod
    @without_mesh()
    def from_config(cls, config: ConfigSource, *, matching: MatchingFunction | None = None) -> Self:
        """The model that `train` would start from, with the same initial weights.

        Args:
            config: As for `train`. Its data is prepared if need be, since the classes come from there.
            matching: A JAX function to use in MPOT's place, from scores `[..., N, M]` to plans of that shape, each of
                which sums to 1.

        Returns:
            The model. Its `params` are drawn with the config's `seed`, or come from its `init_from`.

        Raises:
            ZegotError: For a bad config, data, weights or matching.
        """
        with guarded_logging():
            inputs = load_inputs(Request.of(as_config(config), matching=matching))
            trainer, start = inputs.trainer, hosts.on_first_host(inputs.trainer.initial)
            if inputs.source:
                start = trainer.starting_at(warm_start_params(inputs.source, trainer, start.params))
        return cls._of(LoadedRun(inputs.record, trainer.model, start.params, 0), start.anchor)

    @classmethod
    @without_mesh()
    def load(
        cls,
        workdir: str | os.PathLike[str],
        *,
        clip: str | os.PathLike[str] | None = None,
        guide: str | os.PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        matching: MatchingFunction | None = None,
    ) -> Self:
        """Opens a run folder or an export, which needs no data.

        Args:
            workdir: As for `Segmenter.load`.
            clip: Where the run's CLIP is now, if it has moved.
            guide: Likewise for its guide, if it has one.
            overrides: Config keys to change, such as `{"loss.dice": 2.0}`.
            matching: The function that the run was trained with in MPOT's place, if any. For any other run, a function
                to use in place of its own matching.

        Returns:
            The model, whose `params` are the newest weights there.

        Raises:
            ZegotError: As `Segmenter.load` does.
        """
        run = load_run(local_folder(workdir), with_moved_towers(overrides, clip, guide), matching)
        return cls._of(run, optimizer.text_weights(run.params))

    @classmethod
    def _of(cls, run: LoadedRun, anchor: Params) -> Self:
        record, network, classes = run.record, run.model, run.record.trained_classes
        clip = dataclasses.replace(network.clip, params=untied(network.clip.params))
        guide = network.guide and dataclasses.replace(network.guide, params=untied(network.guide.params))
        settings = RunSettings.of(record.config, network.settings.matching_function)
        trainer = Trainer.of(settings, clip, classes, guide=guide, labelled_photos=record.labelled_photos)
        frozen, layout = trainer.frozen(devices=1), ChannelLayout.of(network, classes, classes)
        has_wordings = layout.texts != classes.texts
        wordings = prompts.prepare_classes(clip, settings.model, layout.texts) if has_wordings else frozen.classes
        params, fixed = _split(run.params)
        leaves = jax.device_put(_Leaves(frozen, wordings, fixed))
        return cls(_Definition(record, trainer, layout, params, anchor), leaves)

    @property
    def params(self) -> Params:
        """A new copy of the trained weights as they were at the start, in nested dictionaries.

        `context` holds the text prompts, `head` holds Q (`alignment`) and the `decoder`, and `visual` holds OTSeg's
        visual prompts. A model has only those that it trains.
        """
        return jax.tree.map(jnp.array, self._definition.params)

    @property
    def classes(self) -> list[str]:
        """The names that labels and logits index. An inductive config has only the seen classes."""
        return list(self._definition.trainer.classes.names)

    @property
    def is_unseen(self) -> Bool[np.ndarray, " K"]:
        """For each of `classes`, whether it is unseen. In the supervised setting none is."""
        return self._definition.trainer.classes.is_unseen

    @property
    def config(self) -> ConfigDict:
        """A copy of the config, in which each setting that was left open has its value."""
        return as_config(self._definition.record.config)

    def apply(
        self,
        params: Params,
        pixels: Shaped[ArrayLike, "*batch H W 3"],
        key: PRNGKeyArray | None = None,
        *,
        value_range: Sequence[float] | None = None,
    ) -> OutputsWithBranches:
        """The forward pass. It is pure, and works under `jit`, `vmap`, `grad`, `pmap`, `shard_map` and `jax.export`.

        Args:
            params: The trained weights, with the names and shapes of `Model.params`.
            pixels: RGB, `[..., H, W, 3]`, of a size that `Segmenter.logits_fn` takes.
            key: Turns dropout on, in a model that has any.
            value_range: The values of black and white. The default is `(0, 255)`.

        Returns:
            The fields of `Segmenter.outputs_fn`: `logits` (the paper's `Y*`), `patches`, `text`, `scores` and `plans`.
            Also the two branches, each `[..., H, W, K]`: `mpot_logits` (`Ỹ`) and `decoder_logits` (`Y`, or None).

        Raises:
            ZegotError: For weights or pixels of a bad shape.
        """
        definition, (frozen, wordings, _) = self._definition, jax.lax.stop_gradient(self._leaves)
        params, pixels, layout = self._completed(params), jnp.asarray(pixels), definition.layout
        text = sharded_like(definition.embed, pixels, 0)(frozen.clip, params, wordings)
        predict = definition.prediction(checked_value_range(value_range))
        return predict(layout.weights(frozen.clip, params, text), ClassChannels.of(layout), pixels, _typed(key))

    def loss(
        self,
        params: Params,
        pixels: Shaped[ArrayLike, "*batch H W 3"],
        labels: Int[ArrayLike, "*batch H W"],
        key: PRNGKeyArray | None = None,
        *,
        active: Bool[ArrayLike, " K"] | None = None,
        axis_name: Hashable | None = None,
        value_range: Sequence[float] | None = None,
    ) -> tuple[Float[Array, ""], Terms]:
        """The config's loss, which is the one that `train` minimises. It is pure, and has a reverse-mode gradient.

        Args:
            params: As for `apply`.
            pixels: As for `apply`.
            labels: `[..., H, W]`. Each indexes `classes`, or is negative for a pixel with no label. ZegOT's loss
                ignores such a pixel, and OTSeg's takes it for none of the classes.
            key: Turns dropout on, in a model that has any. At step `i`, counted from 0, `train` uses
                `jax.random.fold_in(jax.random.key(seed), i)`.
            active: For each class, whether the loss counts it. The default is all. While the unseen classes have no
                labels, give `~model.is_unseen`, or the loss teaches that they never occur.
            axis_name: The axis of a `pmap` or `shard_map` over which the batch is split. The result is then that of
                the whole batch, and so is the `pmean` of its gradients.
            value_range: As for `apply`.

        Returns:
            The loss, and its terms under the names that they have in `metrics.jsonl`.

        Raises:
            ZegotError: For a bad shape, or a label that is not that of an active class. Under `jit`, where no value
                can be checked, such a label makes the loss NaN.

        References:
            Eq. 10 of Kim, Oh and Ye, arXiv 2301.12171.
        """
        definition, value_range = self._definition, checked_value_range(value_range)
        pixels = checked_pixels(definition.trainer.model, pixels, value_range)
        active = jnp.ones(len(self.classes), bool) if active is None else jnp.asarray(active)
        batch = _Batch(pixels, jnp.asarray(labels), active, _typed(key))
        _check_labels(batch, self.classes)
        loss = functools.partial(definition.loss, value_range=value_range, axis_name=axis_name)
        return sharded_like(loss, pixels, 0)(self._completed(params), jax.lax.stop_gradient(self._leaves.frozen), batch)

    @property
    def optimizer(self) -> optax.GradientTransformation:
        """The optimiser of `train`, for `params`: AdamW with the config's schedule, weight decay and rate factors."""
        return optimizer.update_rule(self._definition.trainer.settings.optimizer, self._definition.anchor)

    def save(self, params: Params, folder: Location) -> None:
        """Writes an export, which `predict`, `evaluate`, `compare`, `Segmenter.load` and `init_from` open.

        Its record says that the weights were trained elsewhere, on photos and labels that are not known. So its scores
        are never called zero-shot, or set beside the paper's.

        Args:
            params: As for `apply`.
            folder: A new or empty folder, or `gs://bucket/folder`. Of several hosts, only the first writes.

        Raises:
            ZegotError: If the folder is in use, or a leaf of `params` is missing, surplus, of another shape or not
                finite.
        """
        weights = {name: array.astype(np.float32) for name, array in to_arrays(self._completed(params)).items()}
        if broken := [name for name, array in weights.items() if not np.isfinite(array).all()]:
            raise ZegotError(f"params is not finite, so it was not saved:{bullet_list(broken, limit=6)}")
        record, network = self._definition.record.for_weights_from_elsewhere(), self._definition.trainer.model
        with without_mesh(), guarded_logging(), writable(folder) as output:
            matching = matching_fingerprint(network.settings.matching_function, record.config, network.clip)
            trained = Trained(dataclasses.replace(record, matching_fingerprint=matching), 0, weights)
            if hosts.is_first():
                write_export(trained, None, output.folder, output.url)

    def _completed(self, params: Params) -> Params:
        """Checks a caller's weights, and puts back what `_split` took out."""
        own = self._definition.params
        if problems := misfits(params, own, "given"):
            raise ZegotError(f"params must have the names and shapes of model.params:{bullet_list(problems, limit=6)}")
        params = shaped_as(own, named_leaves(params))  # plain dictionaries, whatever the caller's were
        if fixed := self._leaves.fixed:
            params["head"]["guide"] |= jax.lax.stop_gradient(fixed)
        return params

    def tree_flatten(self) -> tuple[_Leaves, _Definition]:
        """@private"""
        return self._leaves, self._definition

    @classmethod
    def tree_unflatten(cls, definition: _Definition, leaves: Sequence[Any]) -> Self:
        """@private"""
        return cls(definition, _Leaves(*leaves))


def _split(stored: Params) -> tuple[Params, Params]:
    """The trained weights, and the few that are only stored with them, which an optimiser would decay."""
    params = jax.tree.map(np.asarray, stored)
    guide = params["head"].get("guide", {})
    return params, {name: guide.pop(name) for name in FIXED_WEIGHTS if name in guide}


def _typed(key: PRNGKeyArray | None) -> Key[Array, ""] | None:
    """`jax.random.PRNGKey` gives a key's raw data."""
    return key if key is None or jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)


def _bad_labels(labels: Int[Array, "*shape"], active: Bool[Array, " K"]) -> Bool[Array, "*shape"]:
    return (labels >= 0) & ~active.at[labels].get(mode="fill", fill_value=False)


def _check_labels(batch: _Batch, classes: Sequence[str]) -> None:
    pixels, labels, active, _ = batch
    if labels.shape != pixels.shape[:-1] or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ZegotError(f"labels is {labels.dtype} of shape {labels.shape}. Give integers, {pixels.shape[:-1]}.")
    if active.shape != (len(classes),) or active.dtype != bool:
        raise ZegotError(f"active is {active.dtype} of shape {active.shape}. Give {len(classes)} booleans.")
    if isinstance(labels, jax.core.Tracer) or isinstance(active, jax.core.Tracer):
        return
    for label in np.unique(labels).tolist():
        if label >= len(classes):
            raise ZegotError(f"labels holds {label}, but there are {len(classes)} classes. Give -1 for no label.")
        if label >= 0 and not np.asarray(active)[label]:
            raise ZegotError(f"labels holds {label}, {classes[label]!r}, which is not active. Give -1, or activate it.")
