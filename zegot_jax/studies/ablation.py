"""Runs variants of a config over seeds, and tabulates them."""

import hashlib
import logging
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from zegot_jax.data.prepared import prepare
from zegot_jax.files import read_json, replacing, write_json
from zegot_jax.inference.evaluation import evaluate
from zegot_jax.inference.metrics import HEADLINES
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.runs import hosts
from zegot_jax.runs.config import flatten, overridden
from zegot_jax.runs.logs import read_metrics
from zegot_jax.runs.record import RunRecord, with_absolute_paths
from zegot_jax.runs.restore import load_run
from zegot_jax.runs.settings import check_config, data_settings
from zegot_jax.studies.variants import Variants
from zegot_jax.training.loop import train

FORMAT_VERSION = 1
_SCORES = ("miou_seen", "miou_unseen", "hiou")
_DIAGNOSTICS = {"plan_entropy": "plan entropy", "prompt_similarity": "prompt cosine"}
_log = logging.getLogger(__name__)


def ablate(config: ConfigDict, variants: Variants, seeds: Sequence[int], workdir: Path) -> str:
    """Variants that train the same model share a run, and finished runs are only read."""
    configs = {title: overridden(config, changes) for title, changes in variants.items()}
    for variant in configs.values():
        check_config(variant)
    results: dict[str, dict[int, Any]] = {}
    for title, variant in configs.items():
        changes = {key: value for key, value in flatten(variant).items() if value != flatten(config)[key]}
        for seed in seeds:
            _log.info("%s, seed %d", title, seed)
            results.setdefault(title, {})[seed] = _result(overridden(config, {"seed": seed}), changes, workdir)
            hosts.on_first_host(lambda: _write(results, workdir))
        jax.clear_caches()  # each variant compiles its own programs, which would pile up
    return format_table(results)


def _prediction_only(config: ConfigDict) -> tuple[str, ...]:
    """The keys that training does not read. It reads λ if its pseudo-labels come from the mixed prediction."""
    mixed = config.training.pseudo_labels == "mixed"
    return ("training.seen_penalty",) if mixed else ("training.seen_penalty", "model.decoder_weight")


def _result(base: ConfigDict, changes: Mapping[str, Any], workdir: Path) -> dict[str, Any]:
    prediction_only = _prediction_only(overridden(base, changes))
    trained = {key: value for key, value in changes.items() if key not in prediction_only}
    afterwards = {key: value for key, value in changes.items() if key in prediction_only}
    config, folder = overridden(base, trained), workdir / _slug(trained) / f"seed_{base.seed}"
    if not hosts.on_first_host(lambda: _is_finished(folder, config)):
        train(config, folder, catch_signals=True)
    path = folder / (f"eval_{_slug(afterwards)}.json" if afterwards else "eval.json")
    if not hosts.on_first_host(lambda: _is_current(path, config)):
        run = load_run(folder, afterwards)
        scores = evaluate(Pipeline.of_run(run), prepare(data_settings(config)), config.data.eval_split)
        hosts.on_first_host(lambda: write_json(path, scores | {"step": run.step}))

    def read() -> dict[str, Any]:
        result = read_json(path)
        last: dict[str, Any] = next((line for line in reversed(read_metrics(folder)) if "loss" in line), {})
        return {key: result[key] for key in HEADLINES} | {key: last.get(key) for key in _DIAGNOSTICS}

    return hosts.on_first_host(read)


def _is_current(path: Path, config: ConfigDict) -> bool:
    result = read_json(path) if path.exists() else {}
    return (result.get("step"), result.get("split")) == (config.total_steps, config.data.eval_split)


def _is_finished(folder: Path, config: ConfigDict) -> bool:
    """A run with other settings is not; `train` then resumes it or says why it cannot."""
    if not _is_current(folder / "eval.json", config):
        return False
    return flatten(RunRecord.read(folder).config) == flatten(with_absolute_paths(config))


def _slug(changes: Mapping[str, Any]) -> str:
    text = ",".join(f"{key}={value}" for key, value in sorted(changes.items())) or "base"
    safe = re.sub(r"[^\w.,=-]", "_", text)[:120]
    return text if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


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
