"""Runs variants of a config over seeds, and tabulates them."""

import logging
import statistics
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from zegot_jax.data.batching.unlabelled import UnlabelledPhotos
from zegot_jax.data.storage.prepared import prepare
from zegot_jax.files import read_json, replacing, write_json
from zegot_jax.inference.scoring.metrics import HEADLINES
from zegot_jax.jobs.evaluation import Evaluation, result_name
from zegot_jax.jobs.training import train_and_draw
from zegot_jax.runs.cluster import hosts
from zegot_jax.runs.configs.loading import differences, overridden, slug
from zegot_jax.runs.configs.request import Request
from zegot_jax.runs.configs.settings import check_config, data_settings
from zegot_jax.runs.records import resuming
from zegot_jax.runs.records.record import OPERATIONAL, RunRecord
from zegot_jax.runs.state.logs import read_metrics
from zegot_jax.studies.variants import Variants
from zegot_jax.training.loop import train
from zegot_jax.training.running.run_folder import begun_run

FORMAT_VERSION = 1
_SCORES = ("miou_seen", "miou_unseen", "hiou", "miou")
_DIAGNOSTICS = {"plan_entropy": "plan entropy", "prompt_similarity": "prompt cosine"}
_log = logging.getLogger(__name__)


def ablate(
    config: ConfigDict,
    variants: Variants,
    seeds: Sequence[int],
    workdir: Path,
    given_keys: Collection[str] = (),
    draw: bool = False,
) -> str:
    """Variants that train the same model share a run, and finished runs are only read."""
    config = overridden(config, hosts.on_first_host(lambda: _defaults_of_begun_runs(config, given_keys, workdir)))
    configs = {title: overridden(config, changes) for title, changes in variants.items()}
    for variant in configs.values():
        check_config(variant)
    results: dict[str, dict[int, Any]] = {}
    for title, variant in configs.items():
        changes = {key: value for key, (_, value) in differences(config, variant).items()}
        for seed in seeds:
            _log.info("%s, seed %d", title, seed)
            base = overridden(config, {"seed": seed})
            results.setdefault(title, {})[seed] = _result(base, changes, given_keys, workdir, draw)
            hosts.on_first_host(lambda: _write(results, workdir))
        jax.clear_caches()  # each variant compiles its own programs, which would pile up
    return format_table(results)


def _defaults_of_begun_runs(config: ConfigDict, given_keys: Collection[str], workdir: Path) -> dict[str, Any]:
    """All rows of a table need the same defaults, so new runs take those that the first ones began with."""
    request = Request.of(config, given_keys)
    kept: dict[str, Any] = {}
    for path in sorted(workdir.glob("*/seed_*/checkpoints")):
        kept |= resuming.outdated_values(RunRecord.read(path.parent), request)
    if kept:
        _log.warning("Defaults have changed since %s began, and all its runs keep the old ones: %s.", workdir, kept)
    return kept


def _prediction_only(config: ConfigDict, changed: Collection[str]) -> tuple[str, ...]:
    """The keys that training does not read. It reads λ if any of its labels come from a mixed prediction."""
    if "model.decoder_weight" in changed and config.training.pseudo_labels != "mixed":
        data = hosts.on_every_host(lambda: prepare(data_settings(config)))
        if not (data.classes.undrawn or len(UnlabelledPhotos.of(data))):
            return ("training.seen_penalty", "model.decoder_weight")
    return ("training.seen_penalty",)


def _result(
    base: ConfigDict, changes: Mapping[str, Any], given_keys: Collection[str], workdir: Path, draw: bool
) -> dict[str, Any]:
    variant = overridden(base, changes)
    prediction_only, split = _prediction_only(variant, changes), variant.data.eval_split
    trained = {key: value for key, value in changes.items() if key not in prediction_only}
    afterwards = {key: value for key, value in changes.items() if key in prediction_only}
    config, folder = overridden(base, trained), workdir / slug(trained) / f"seed_{base.seed}"
    if begun := begun_run(folder):  # another split is only another scoring
        config.data.eval_split = begun.config.data.eval_split
    request = Request.of(config, (*given_keys, *trained))
    if not (begun and hosts.on_first_host(lambda: _is_finished(begun, request, folder))):
        (train_and_draw if draw else train)(request, folder, catch_signals=True)
    record = hosts.on_first_host(lambda: RunRecord.read(folder))
    path = folder / result_name(record, afterwards, split)
    if not hosts.on_first_host(lambda: _is_current(path, record.config)):
        Evaluation(None, afterwards | {"data.eval_split": split}, path, None).of_run(folder)

    def read() -> dict[str, Any]:
        result = read_json(path)
        last: dict[str, Any] = next((line for line in reversed(read_metrics(folder)) if "loss" in line), {})
        return {key: result[key] for key in HEADLINES} | {key: last.get(key) for key in _DIAGNOSTICS}

    return hosts.on_first_host(read)


def _is_current(path: Path, config: ConfigDict) -> bool:
    return path.exists() and read_json(path).get("step") == config.total_steps


def _is_finished(begun: RunRecord, request: Request, folder: Path) -> bool:
    """A run with other settings is not; `train` then resumes it or says why it cannot."""
    changes = differences(begun.config, resuming.with_stored_choices(request, begun))
    return _is_current(folder / "eval.json", begun.config) and changes.keys() <= {*OPERATIONAL, "origin.file"}


def _write(results: Mapping[str, Mapping[int, Any]], workdir: Path) -> None:
    write_json(workdir / "ablation.json", {"format_version": FORMAT_VERSION, "variants": results})
    with replacing(workdir / "ablation.md") as scratch:
        scratch.write_text(format_table(results) + "\n", encoding="utf-8")


def format_table(results: Mapping[str, Mapping[int, Any]]) -> str:
    """Means over seeds; the scores also have their sample standard deviation."""

    def cell(runs: Mapping[int, Any], key: str) -> str:
        values = [run[key] for run in runs.values() if run[key] is not None]
        if not values:
            return "n/a"
        if key in _DIAGNOSTICS:
            return f"{statistics.mean(values):.2f}"
        return f"{statistics.mean(values):.1f}" + (f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else "")

    header = ["Variant", *(HEADLINES[key] for key in _SCORES), *_DIAGNOSTICS.values()]
    rows = [[title, *(cell(runs, key) for key in (*_SCORES, *_DIAGNOSTICS))] for title, runs in results.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
