"""Runs variants of a config over seeds, and tabulates them."""

import logging
import statistics
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from zegot_jax.data.prepared import PreparedData, prepare
from zegot_jax.data.unlabelled import UnlabelledPhotos
from zegot_jax.files import read_json, write_json, writing
from zegot_jax.inference.scoring.metrics import HEADLINES
from zegot_jax.jobs.evaluation import Evaluation, result_name
from zegot_jax.jobs.training import train_and_draw
from zegot_jax.reports.comparison import comparison, draw_curves
from zegot_jax.reports.scored_runs import Rows, Run
from zegot_jax.reports.tables import Estimate
from zegot_jax.runs import hosts
from zegot_jax.runs.configs.loading import differences, overridden, slug
from zegot_jax.runs.configs.settings import check_config, data_settings
from zegot_jax.runs.records import resuming
from zegot_jax.runs.records.record import OPERATIONAL, RunRecord
from zegot_jax.runs.records.resuming import Request
from zegot_jax.studies.variants import Variants
from zegot_jax.training.loop import train
from zegot_jax.training.running.launch import fingerprints_of
from zegot_jax.training.running.run_folder import begun_run

FORMAT_VERSION = 1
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
    rows: dict[str, dict[int, Run]] = {}
    for title, variant in configs.items():
        changes = {key: value for key, (_, value) in differences(config, variant).items()}
        for seed in seeds:
            _log.info("%s, seed %d", title, seed)
            base = overridden(config, {"seed": seed})
            rows.setdefault(title, {})[seed] = _run(base, changes, given_keys, workdir, draw)
            table = hosts.on_first_host(lambda: _write(rows, workdir))
        jax.clear_caches()  # each variant compiles its own programs, which would pile up
    hosts.on_first_host(lambda: draw_curves(_without_seeds(rows), workdir / "ablation.png"))
    return table


def _defaults_of_begun_runs(config: ConfigDict, given_keys: Collection[str], workdir: Path) -> dict[str, Any]:
    """All rows of a table need the same defaults, so new runs take those that the first ones began with."""
    request = Request.of(config, given_keys)
    kept: dict[str, Any] = {}
    for path in sorted(workdir.glob("*/seed_*/checkpoints")):
        kept |= resuming.outdated_values(RunRecord.read(path.parent), request)
    if kept:
        _log.warning("Defaults have changed since %s began, and all its runs keep the old ones: %s.", workdir, kept)
    return kept


def _prediction_only(config: ConfigDict, data: PreparedData, unlabelled: UnlabelledPhotos) -> tuple[str, ...]:
    """The keys that training does not read. It reads λ if any of its labels come from a mixed prediction."""
    reads_mix = config.training.pseudo_labels == "mixed" or data.classes.undrawn or len(unlabelled)
    return ("training.seen_penalty",) if reads_mix else ("training.seen_penalty", "model.decoder_weight")


def _run(base: ConfigDict, changes: Mapping[str, Any], given_keys: Collection[str], workdir: Path, draw: bool) -> Run:
    variant = overridden(base, changes)
    data = hosts.on_every_host(lambda: prepare(data_settings(variant)))
    unlabelled = hosts.on_every_host(lambda: UnlabelledPhotos.of(data))
    prediction_only, split = _prediction_only(variant, data, unlabelled), variant.data.eval_split
    trained = {key: value for key, value in changes.items() if key not in prediction_only}
    afterwards = {key: value for key, value in changes.items() if key in prediction_only}
    config, folder = overridden(base, trained), workdir / slug(trained) / f"seed_{base.seed}"
    if begun := begun_run(folder):  # another split is only another scoring
        config.data.eval_split = begun.config.data.eval_split
    request = Request.of(config, (*given_keys, *trained))
    if not (begun and hosts.on_first_host(lambda: _is_finished(begun, request, folder, data, unlabelled))):
        (train_and_draw if draw else train)(request, folder, catch_signals=True)
    record = hosts.on_first_host(lambda: RunRecord.read(folder))
    path = folder / result_name(record, afterwards, split)
    if not hosts.on_first_host(lambda: _is_current(path, record.config, data, split)):
        Evaluation(None, afterwards | {"data.eval_split": split}, path, None).of_run(folder)
    return hosts.on_first_host(lambda: Run.read(path))


def _is_current(path: Path, config: ConfigDict, data: PreparedData, split: str) -> bool:
    result = read_json(path) if path.exists() else {}
    return (result.get("step"), result.get("scored_on")) == (config.total_steps, data.content_digest(split))


def _is_finished(
    begun: RunRecord, request: Request, folder: Path, data: PreparedData, unlabelled: UnlabelledPhotos
) -> bool:
    """A run with other settings or data is not; `train` then resumes it or says why it cannot."""
    changes = differences(begun.config, resuming.with_stored_choices(request, begun))
    changes |= resuming.changed_photos(begun, fingerprints_of(data, unlabelled))
    is_scored = _is_current(folder / "eval.json", begun.config, data, begun.config.data.eval_split)
    return is_scored and changes.keys() <= {*OPERATIONAL, "origin.file"}


def _without_seeds(rows: Mapping[str, Mapping[int, Run]]) -> Rows:
    return {title: list(runs.values()) for title, runs in rows.items()}


def _write(rows: Mapping[str, Mapping[int, Run]], workdir: Path) -> str:
    """Returns the table."""

    def figures(run: Run) -> dict[str, Any]:
        last: dict[str, Any] = next((line for line in reversed(run.lines) if "loss" in line), {})
        return {key: run.result[key] for key in HEADLINES} | {key: last.get(key) for key in _DIAGNOSTICS}

    def mean(runs: Mapping[int, Any], key: str) -> Estimate | None:
        values = [run[key] for run in runs.values() if run[key] is not None]
        return Estimate(statistics.mean(values), decimals=2) if values else None

    results = {title: {seed: figures(run) for seed, run in runs.items()} for title, runs in rows.items()}
    write_json(workdir / "ablation.json", {"format_version": FORMAT_VERSION, "variants": results}, guarded=True)
    diagnostics = {title: [mean(runs, key) for runs in results.values()] for key, title in _DIAGNOSTICS.items()}
    table = comparison(_without_seeds(rows), "Variant", diagnostics).markdown()
    with writing(workdir / "ablation.md") as scratch:
        scratch.write_text(table + "\n", encoding="utf-8")
    return table
