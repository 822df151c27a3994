"""All that comes before the first step: settling the config, loading the inputs and weights, and saying so."""

import dataclasses
import functools
import logging
from collections.abc import Generator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import UInt8
from ml_collections import ConfigDict

from zegot_jax.classes import training_view
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.model import Clip, Params
from zegot_jax.data.batches import Batch, Late, Unlabelled, choose_workers, training_batches
from zegot_jax.data.prepared import PreparedData, VisibleLabels, prepare
from zegot_jax.data.undrawn import void_label
from zegot_jax.data.unlabelled import UnlabelledPhotos
from zegot_jax.errors import ZegotError
from zegot_jax.guide.loading import load_guide, locate_guide
from zegot_jax.inference.kept_features import KeptFeatures
from zegot_jax.inference.pipeline import default_batch_size
from zegot_jax.inference.scoring.leaks import announce_leaks
from zegot_jax.inference.untrained import default_readout
from zegot_jax.reports.results import summary
from zegot_jax.runs import hosts
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.configs.settings import OPEN, data_settings, window_size
from zegot_jax.runs.locations import Destination, local_folder
from zegot_jax.runs.records import resuming
from zegot_jax.runs.records.history import Launch, TrainedOn, fingerprint_of, joined
from zegot_jax.runs.records.own_matching import matching_fingerprint
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.records.resuming import Request
from zegot_jax.runs.sharing.export import Trained, read_trained
from zegot_jax.runs.state.arrays import from_arrays, to_arrays
from zegot_jax.training import parallel
from zegot_jax.training.additions import planning
from zegot_jax.training.additions.held_out import HeldOut, plan_held_out
from zegot_jax.training.running.run_folder import begun_run, newest_step
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.step import Trainer, TrainState

_log = logging.getLogger(__name__)


@dataclasses.dataclass
class _Uncached:
    """Gives the run's views as pixels, where the run would give their cached features."""

    home: Path

    def fill(self, crops: UInt8[np.ndarray, "views S S 3"]) -> None:
        pass

    def __call__(self, crops: UInt8[np.ndarray, "B S S 3"]) -> UInt8[np.ndarray, "B S S 3"]:
        return crops


@dataclasses.dataclass(frozen=True)
class Inputs:
    record: RunRecord  # as if the run began with this launch
    data: PreparedData
    unlabelled: UnlabelledPhotos
    trainer: Trainer
    held_out: HeldOut
    folder: Path | None  # None for a user's own loop
    source: Trained | None = None  # what `init_from` names, unless the run has begun

    @property
    def settings(self) -> RunSettings:
        return self.trainer.settings

    @functools.cached_property
    def kept(self) -> KeptFeatures | None:
        settings, model = self.data.settings, self.trainer.model
        if not settings.views or self.folder is None:
            return None
        batch_size = default_batch_size(model.clip, settings.crop_size, jax.default_backend())
        return KeptFeatures(model.towers, settings.crop_size, batch_size, self.data.features_home, self.folder)

    @property
    def phases(self) -> dict[str, range]:
        return self.trainer.phases.steps(self.settings.total_steps, self.trainer.teacher.freezes)

    @property
    def loader_workers(self) -> int:
        """On this host. Views that are made once need only be read, which a thread does as well as a process."""
        data = self.data.settings
        if data.views:
            return 0
        if data.workers >= 0:
            return data.workers
        accelerators = jax.local_device_count() * (jax.default_backend() != "cpu")
        return choose_workers(accelerators, self.settings.batch_size // jax.process_count(), data.crop_size)

    def batches(self, start: int, stop: int | None = None) -> Generator[Batch, None, None]:
        """This host's share of each batch from step `start` on, by default until the run's end."""
        settings, data = self.settings, self.data
        store = self.kept or (_Uncached(data.features_home) if data.settings.views else None)
        workers = self.loader_workers
        if not store:
            _log.info("Reading batches with %d loader worker(s).", workers)
        elif data.settings.workers > 0:
            _log.warning("data.workers has no effect here: with data.views, one thread reads the cached features.")
        first_unlabelled = self.trainer.phases.self_training_from
        return training_batches(
            data.split("train"),
            training_view(data.classes, settings.training.setting)[1],
            dataclasses.replace(data.settings, workers=workers),
            seed=settings.seed,
            batch_size=settings.batch_size,
            steps=range(start, settings.total_steps if stop is None else stop),
            host=jax.process_index(),
            hosts=jax.process_count(),
            void=void_label(self.trainer.classes, data.pixels["train"], data.settings.undrawn),
            unlabelled=Unlabelled(self.unlabelled, first_unlabelled) if len(self.unlabelled) else None,
            kept=store,
            late=Late(self.held_out.photos, max(self.held_out.checks, default=0)),
        )


def load_inputs(request: Request, workdir: Destination | None = None) -> Inputs:
    """With no `workdir` they are for a user's own loop, which divides a host's batch among its devices as it likes."""
    begun = begun_run(workdir.folder) if workdir else None
    config = resuming.continued(begun, request, workdir.name) if workdir and begun else request.config
    shares = jax.device_count() if workdir else jax.process_count()
    if request.config.batch_size != OPEN:
        parallel.check_batch_size(config.batch_size, config.accumulation_steps, shares)
    starts_warm = config.init_from and not begun
    source = hosts.on_first_host(lambda: read_trained(local_folder(config.init_from))) if starts_warm else None
    earlier = source.record if source else begun  # whose weights training goes on from

    hosts.on_every_host(lambda: config.model.guide and locate_guide(config.model.guide))  # before any long work
    data, unlabelled, trained_on = hosts.on_every_host(lambda: _load_data(config))
    clip = hosts.on_every_host(lambda: _load_clip(config, earlier))
    earlier_guide = earlier.guide_fingerprint if earlier else ""
    guide = hosts.on_every_host(lambda: load_guide(config.model.guide, clip, earlier_guide))
    guide_fingerprint = guide.fingerprint if guide else ""
    fingerprints = hosts.on_every_host(lambda: fingerprints_of(data, unlabelled))
    if (
        len(set(hosts.gather((clip.fingerprint, guide_fingerprint, data.classes, str(sorted(fingerprints.items()))))))
        > 1
    ):
        raise ZegotError("The hosts have different CLIP weights, guides or data. Give every host the same files.")
    if (readout := config.model.readout) == "auto":
        readout = earlier.config.model.readout if earlier else default_readout(clip)
    photos = len(data.split("train")) + len(unlabelled)
    thickness = functools.partial(planning.thin_things, data, config.training.setting)
    chosen = planning.choices(config, photos, jax.default_backend() == "cpu", jax.device_count(), thickness)
    config = overridden(config, {**chosen, "model.readout": readout, "data.value_range": data.settings.value_range})
    if request.config.batch_size == OPEN:
        config.accumulation_steps = planning.parts_of_batch(config, jax.device_count())
    parallel.check_batch_size(config.batch_size, config.accumulation_steps, shares)
    cropping = dataclasses.replace(data.settings, views=config.data.views, crop_size=window_size(config))
    data = dataclasses.replace(data, settings=cropping)

    history = (Launch.now(0, request.own, {}),)
    warm_starts = source.record.sources_at(source.step, data) if source else begun.warm_starts if begun else ()
    record = RunRecord(
        config, data.classes, clip.fingerprint, clip.conventions, fingerprints, history, warm_starts, guide_fingerprint
    )
    areas = VisibleLabels.of(data, config.training.setting).train_areas
    labelled = len(data.split("train"))
    matching = hosts.on_every_host(lambda: matching_fingerprint(request.matching, config, clip))
    settings = RunSettings.of(config, request.matching)
    trainer = Trainer.of(settings, clip, record.trained_classes, bool(len(unlabelled)), guide, labelled, areas)
    if trainer.teacher.search and config.model.readout == "plain" != default_readout(clip):
        _log.warning(
            "Labels will be guessed from CLIP's plain read-out, whose patches match their names poorly. "
            "model.readout=auto chooses a better one, in a new --workdir."
        )
    if chosen and workdir:
        scored_photos = len(data.split(config.data.eval_split))
        planning.announce(chosen, config, trainer.model, photos, scored_photos, trainer.classes)
    held_out = plan_held_out(
        record, data, trainer.teacher.markers, begun, newest_step(workdir.folder) if workdir else 0
    )
    record = dataclasses.replace(
        record,
        trained_on=trained_on,
        held_out=held_out.stored(data),
        matching_fingerprint=matching,
        labelled_photos=labelled,
    )
    return Inputs(record, data, unlabelled, trainer, held_out, workdir.folder if workdir else None, source)


def fingerprints_of(data: PreparedData, unlabelled: UnlabelledPhotos) -> dict[str, str]:
    return {split: fingerprint_of(data, split) for split in data.fingerprints} | unlabelled.fingerprints


def _load_data(config: ConfigDict) -> tuple[PreparedData, UnlabelledPhotos, TrainedOn]:
    data = prepare(data_settings(config))
    for split in ("train", config.data.eval_split):  # a missing one should not surface only after training
        data.split(split)
    unlabelled = UnlabelledPhotos.of(data)
    if (value_range := unlabelled.rendering.value_range) != data.settings.value_range:  # only extra photos are scenes
        data = prepare(dataclasses.replace(data.settings, value_range=value_range))
    if len(unlabelled) and not config.training.self_training:
        raise ZegotError("Photos with no labels are of use only in self-training. Set training.self_training=True.")
    if config.training.setting == "supervised" and data.classes.never_drawn:
        _log.warning(
            "Supervised training gets no outlines of %s, and only learns never to predict them. Set "
            "training.setting=transductive to have them found.",
            ", ".join(data.classes.never_drawn),
        )
    labelled = joined(identity.photo for identity in data.identities("train"))
    return data, unlabelled, TrainedOn(labelled, joined(unlabelled.check(data)))


def _load_clip(config: ConfigDict, earlier: RunRecord | None) -> Clip:
    conventions, fingerprint = (earlier.clip_conventions, earlier.clip_fingerprint) if earlier else (None, None)
    clip = load_clip(config.clip.source, config.clip.precision, trained_with=conventions, fingerprint=fingerprint)
    clip.check_crop_size(config.data.crop_size)
    if config.mpot.layers > clip.num_layers:
        _log.warning("mpot.layers is %d, so all %d layers of this CLIP are used.", config.mpot.layers, clip.num_layers)
    return placed(clip, config.clip.fused_attention)


def warm_start_params(source: Trained, trainer: Trainer, fresh: Params) -> Params:
    (record, _, weights), settings = source, trainer.settings
    record.require_clip(trainer.model.clip)
    same_classes = record.trained_classes.names == trainer.classes.names
    afresh = {}  # the parts that cannot be taken, and why
    if record.config.model.decoder != settings.model.decoder:
        afresh["decoder"] = f"model.decoder={record.config.model.decoder}"
    elif trainer.model.tied_to_classes and not same_classes:
        afresh["decoder"] = "another class list"
    if record.guide_fingerprint != (trainer.model.guide.fingerprint if trainer.model.guide else ""):
        afresh["guide"] = f"model.guide={record.config.model.guide!r}"
    elif trainer.model.guide and bool(record.config.model.guide_size) != bool(settings.model.guide_size):
        afresh["guide"] = f"model.guide_size={record.config.model.guide_size}"
    elif trainer.model.guide and not same_classes:
        afresh["guide"] = "another class list"
    for part, cause in afresh.items():
        _log.warning("%s has %s, so the %s starts afresh and only the rest is taken.", settings.init_from, cause, part)
        weights = {name: array for name, array in weights.items() if not name.startswith(f"head.{part}.")}
        weights |= {name: array for name, array in to_arrays(fresh).items() if name.startswith(f"head.{part}.")}
    return from_arrays(weights, fresh, settings.init_from)


def announce(inputs: Inputs, state: TrainState, workdir: str) -> None:
    record, data, trainer = inputs.record, inputs.data, inputs.trainer
    settings, split = inputs.settings, data.settings.eval_split
    kind = jax.devices()[0].device_kind
    _log.info(
        "Training in %s, on %d %s device(s) of %d host(s).", workdir, jax.device_count(), kind, jax.process_count()
    )
    trained, frozen = (
        sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (state.params, trainer.model.frozen_weights)
    )
    photos = {
        "train": len(data.split("train")),
        "with no labels": len(inputs.unlabelled),
        split: len(data.split(split)),
    }
    for line in summary(record, inputs.phases, trainer.model.clip.precision, photos, trained, frozen):
        _log.info(line)
    if (drift := trainer.loss.text_drift) != settings.loss.text_drift:
        _log.info("With this many photos, loss.text_drift=%g gives a weight of %.3g.", settings.loss.text_drift, drift)
    if (first := trainer.phases.self_training_from) < settings.total_steps:
        if undrawn := ", ".join(trainer.classes.undrawn):
            _log.info("After step %d, training looks for %s among the unannotated pixels.", first, undrawn)
        if partly_drawn := ", ".join(trainer.classes.partly_drawn):
            _log.info("If every object of %s is outlined, data.unseen_outlines=complete spares that.", partly_drawn)
        if count := len(inputs.unlabelled):
            _log.info("After step %d, training also learns from %s photos with no labels.", first, f"{count:,}")
    if not (count := len(inputs.held_out.photos)):
        if settings.training.held_out:
            _log.info("Too few steps, or photos new to these weights, to hold any out. The last weights are kept.")
    elif state.step <= (last := inputs.held_out.checks[-1]):
        _log.info("Until step %d, %d train photos are held out to judge it by.", last, count)
    announce_leaks(record, data, split)
