"""`zegot_jax.evaluate`, and the pictures that go with its scores."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from zegot_jax.data.prepared import Example, PreparedData, prepare
from zegot_jax.errors import ZegotError
from zegot_jax.figures.mistakes import Mistake, draw_confusion, draw_worst
from zegot_jax.figures.results import ResultWriter
from zegot_jax.figures.sheets import Prediction, draw_samples
from zegot_jax.files import read_json, require_free, write_json
from zegot_jax.inference.labelling import Segmentation
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring import data_set, protocol
from zegot_jax.inference.scoring.data_set import segment_examples
from zegot_jax.inference.scoring.metrics import PhotoCounts
from zegot_jax.inference.scoring.other_data import prepared_for_scoring, with_classes_of_run
from zegot_jax.inference.segmenter import Segmenter, pipeline_of
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.progress import guarded_logging
from zegot_jax.reports.health import check_accelerator
from zegot_jax.runs import hosts
from zegot_jax.runs.configs.loading import ConfigSource, as_config, overridden, slug
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.locations import is_on_hub, local_folder, writable
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing.export import load_run, read_record
from zegot_jax.runs.state.lock import lock_run
from zegot_jax.runs.urls import Location, local_path

_SAMPLES, _WORST = 8, 6


def evaluate(
    workdir: Location | Segmenter,
    config: ConfigSource | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    output: Location | None = None,
    show_dir: Location | None = None,
    refine: bool = False,
    matching: MatchingFunction | None = None,
) -> dict[str, Any]:
    """Scores a run, an export or a `Segmenter`.

    Args:
        workdir: A folder or `gs://bucket/folder`, which also receives the result. Or `hf://owner/name` or a
            `Segmenter`, whose result is only returned.
        config: A config whose data is scored in place of the run's own. A stock CLIP needs one.
        overrides: Config keys to change, such as `{"data.root": "VOC2012"}`. If they can change a score, the result
            names them and goes to a file of its own. A new folder with no val split is scored on its test split, or
            else as a whole, unless `data.eval_split` is among them.
        output: A JSON file for the result. The run folder is then left alone. It replaces only an earlier result.
        show_dir: A folder for each prediction and its overlay.
        refine: Whether to snap the masks to the photos' edges. A run's result then goes to `eval_refined.json`.
        matching: The function that the run was trained with in MPOT's place, if any. For any other run, a function to
            score it with in place of its own matching, which counts as an override.

    Returns:
        What `eval.json` holds, with the scores in percent.

    Raises:
        ZegotError: If the run or the data cannot be read, an override is unknown, or `output` is some other file.

    References:
        The protocol and hIoU are those of Kim, Oh and Ye, arXiv 2301.12171.
    """
    output = None if output is None else local_path("output", output)
    show_dir = None if show_dir is None else local_path("show_dir", show_dir)
    job = Evaluation(config, overrides or {}, output, show_dir, refine=refine, matching=matching)
    if isinstance(workdir, Segmenter):
        return job.of_segmenter(workdir).result
    return job.of_run(workdir).result


class Scored(NamedTuple):
    result: dict[str, Any]
    file: Location | None


@dataclasses.dataclass(frozen=True)
class Evaluation:
    config: ConfigSource | None
    overrides: Mapping[str, Any]
    output: Path | None
    show_dir: Path | None
    opacity: float = 0.5
    refine: bool = False
    matching: MatchingFunction | None = None

    @guarded_logging()
    def of_segmenter(self, segmenter: Segmenter) -> Scored:
        if self.matching is not None:
            raise ZegotError("A Segmenter's matching cannot change now. Pass matching= to Segmenter.load.")
        pipeline = pipeline_of(segmenter)
        if fixed := [key for key in self.overrides if not key.startswith("data.")]:
            raise ZegotError(f"A Segmenter's {fixed[0]} cannot change now. Set it when the Segmenter is made.")
        hosts.on_first_host(self._check_output)
        config = self._merged_config(pipeline.record)
        result = self._score(pipeline, self._data(config, pipeline.record))
        return _stored(result, self.output)

    @guarded_logging()
    def of_run(self, source: Location, batch_size: int | None = None) -> Scored:
        with contextlib.ExitStack() as held:
            own = None if self.output or is_on_hub(source) else held.enter_context(writable(source))
            workdir = hosts.on_every_host(lambda: local_folder(source, own))
            record = hosts.on_every_host(lambda: read_record(workdir))
            config = self._merged_config(record)
            split = config.data.eval_split

            def claim() -> None:
                held.callback(lock_run(workdir).release)

            if own:
                hosts.on_first_host(claim)
            data = self._data(config, record)
            run = hosts.on_every_host(lambda: load_run(workdir, self.overrides, self.matching))
            other_data = data.name if protocol.is_transfer(data, record) else ""
            file = workdir / result_name(record, protocol.departures(data, run.record), split, other_data, self.refine)
            hosts.on_first_host(lambda: self._check_output(file))
            pipeline = Pipeline.of_run(run, batch_size)
            result = self._score(pipeline, data) | {"step": run.step}
            if file.name == "eval.json":
                result |= hosts.on_first_host(lambda: _reported_by_training(file, result))
            if not own:
                return _stored(result, self.output)
            _stored(result, own.folder / file.name)
            hosts.on_first_host(lambda: draw_mistakes(pipeline, data, result, own.folder / file.name, self.refine))
            return Scored(result, f"{own.name}/{file.name}")

    def _check_output(self, usual: Path | None = None) -> None:
        """`usual` is where the result would go without `output`."""
        if self.output is None or (usual and usual.resolve() == self.output.resolve()):
            return
        in_run = _is_run(self.output.parent)
        if in_run and self.output.name == "eval.json":
            raise ZegotError(f"{self.output} is kept for the run as it was trained. Choose another file.")
        require_free(self.output, "--json")
        is_other_file = self.output.exists() and self.output.stat().st_size and not _is_result(self.output)
        if is_other_file or (in_run and self.output.suffix != ".json"):
            raise ZegotError(f"{self.output} is not the place of an evaluation's result. Choose another --json.")

    def _merged_config(self, record: RunRecord | None) -> ConfigDict:
        if self.config is None:
            if record is None:
                raise ZegotError('A stock CLIP has no data of its own. Name the data set with a config, such as "voc".')
            return overridden(record.config, self.overrides)
        other = as_config(self.config)
        return overridden(_with_data_of(other, record.config) if record else other, self.overrides)

    def _data(self, config: ConfigDict, record: RunRecord | None) -> PreparedData:
        settings, has_split = data_settings(config), "data.eval_split" in self.overrides
        data = hosts.on_every_host(lambda: prepare(settings) if has_split else prepared_for_scoring(settings, record))
        if record and "data.unseen" in self.overrides and data.classes.unseen != record.classes.unseen:
            raise ZegotError("Training decided which classes are unseen. Leave out --config.data.unseen.")
        return with_classes_of_run(data, record) if record else data

    def _score(self, pipeline: Pipeline, data: PreparedData) -> dict[str, Any]:
        check_accelerator()
        split = data.settings.eval_split
        writer = ResultWriter(self.show_dir, self.opacity) if self.show_dir else None

        def show(example: Example, segmentation: Segmentation) -> None:
            if writer:
                place = writer.reserve(Path(example.id), f"{data.name}/{split}/{example.id}")
                writer.write(place, example.photo, segmentation.labels, segmentation.classes)

        return data_set.evaluate(pipeline, data, split, show, refine=self.refine)


def _with_data_of(other: ConfigDict, own: ConfigDict) -> ConfigDict:
    """The other config brings its data. The windows stay the run's, as do paths and a scale that it leaves empty."""
    data = other.data.to_dict()
    paths = ("root", "sbd_root", "tfds_dir") if data["name"] == own.data.name else ("tfds_dir",)
    kept = ["crop_size", *(key for key in (*paths, "photo_scale") if not data[key])]
    return overridden(own, {f"data.{key}": value for key, value in data.items() if key not in kept})


def result_name(
    record: RunRecord, overrides: Mapping[str, Any], split: str, other_data: str = "", refine: bool = False
) -> str:
    """`eval.json` for the run as it was trained, and a name of its own for any other scoring."""
    parts = ["eval", other_data, split * (split != record.config.data.eval_split), "refined" * refine]
    return "_".join(filter(None, [*parts, slug(overrides) if overrides else ""])) + ".json"


def _is_run(folder: Path) -> bool:
    try:
        return bool(RunRecord.read(folder))
    except ZegotError:
        return False


def _is_result(path: Path) -> bool:
    try:
        return "per_class" in read_json(path)
    except (ZegotError, TypeError):
        return False


def _reported_by_training(file: Path, result: Mapping[str, Any]) -> dict[str, Any]:
    """What only training reports still holds if the same thing has been scored again."""
    try:
        earlier = {"scored_on": result["scored_on"]} | read_json(file)  # earlier releases did not store that
        same = all(earlier[key] == result[key] for key in ("step", "scored_on", "pixels"))
        of_training = ("gain", "held_out", "found", "text_drift_weight")
        return {key: earlier[key] for key in of_training if same and key in earlier}
    except (ZegotError, KeyError, TypeError):  # there is no such report to keep
        return {}


def _stored(result: dict[str, Any], file: Path | None) -> Scored:
    if file:
        hosts.on_first_host(lambda: write_json(file, result, guarded=True))
    return Scored(result, file)


def draw_first_photos(pipeline: Pipeline, data: PreparedData, split: str, path: Path) -> None:
    shown = range(min(_SAMPLES, len(data.split(split))))
    plain, refined = (list(segment_examples(pipeline, data, split, shown, refine=refine)) for refine in (False, True))
    predictions = [
        Prediction(example.photo, example.labels, found.labels, snapped.labels)
        for (example, found), (_, snapped) in zip(plain, refined, strict=True)
    ]
    draw_samples(predictions, data.classes, path)


def pictures_beside(file: Path) -> tuple[Path, Path]:
    """Those of `eval_refined.json` are `confusion_refined.png` and `worst_refined.png`."""
    ending = file.stem.removeprefix("eval")
    return file.with_name(f"confusion{ending}.png"), file.with_name(f"worst{ending}.png")


def draw_mistakes(
    pipeline: Pipeline, data: PreparedData, result: Mapping[str, Any], file: Path, refine: bool = False
) -> None:
    """Beside `file`, which holds the result."""
    (matrix, sheet), names, split = pictures_beside(file), data.classes.names, result["split"]
    draw_confusion(np.array(result["confusion"]), names, result["unseen"], matrix)
    worst = PhotoCounts(result).worst(_WORST)
    places = {identity.id: place for place, identity in enumerate(data.identities(split))}
    mistakes = [
        Mistake(example.id, worst[example.id], example.photo, example.labels, found.labels)
        for example, found in segment_examples(pipeline, data, split, [places[id_] for id_ in worst], refine)
    ]
    draw_worst(mistakes, names, sheet)
