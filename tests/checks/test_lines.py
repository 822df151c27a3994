"""Each line of `zegot check` fails on a set-up made to deserve it. `test_check.py` has the sound one."""

import dataclasses
import importlib.metadata
import os
import shutil
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from jax._src import hardware_utils

from tests import helpers
from zegot_jax import installation
from zegot_jax.checks import inputs, pace, recognition, room, software
from zegot_jax.checks.report import Report
from zegot_jax.classes import ClassList
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.records.resuming import Request


def line_of(judge, *needs):
    report = Report(lambda _: None)
    report.run("line", judge, *needs)
    return report.lines[0]["status"], report.lines[0]["message"]


def assert_fails(advice, judge, *needs):
    status, message = line_of(judge, *needs)
    assert (status, advice in message) == ("failed", True), message


@pytest.fixture(scope="module")
def loaded(config, tmp_path_factory):
    return inputs.settings(Request.of(config), tmp_path_factory.mktemp("check") / "run").product


def with_free_bytes(monkeypatch, count):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=count))


def test_a_library_below_its_bound(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "requires", lambda _: ["flax>=99", "absent>=1", 'pot>=99; extra == "test"'])
    assert_fails('Run `pip install "flax>=99"`.', software.versions)


def test_a_library_that_cannot_be_imported(monkeypatch):
    monkeypatch.setitem(sys.modules, "zegot_jax.jobs.training", None)
    assert_fails("ModuleNotFoundError", software.versions)


def test_a_plugin_of_another_version(monkeypatch):
    versions = {"jax": "0.12.1", "jaxlib": "0.12.1", "jax-cuda12-plugin": "0.7.2"}
    monkeypatch.setattr(installation, "version_of", versions.get)
    assert_fails('"jax[cuda12]==0.12.1"', software.plugins)


def test_an_idle_gpu(monkeypatch):
    monkeypatch.setattr(hardware_utils, "has_visible_nvidia_gpu", lambda: True)
    assert_fails("Unset JAX_PLATFORMS", software.devices)


def test_inputs_that_are_not_there(config, clip, tmp_path):
    def request(key):
        return Request.of(overridden(config, {key: str(tmp_path / "nowhere")}))

    assert_fails("nowhere", inputs.data, request("data.root"))
    assert_fails("nowhere", inputs.clip, request("clip.source"))
    assert_fails("nowhere", inputs.guide, request("model.guide"), clip)


def test_settings_that_cannot_run_or_cannot_be_meant(config, tmp_path):
    assert_fails("not divisible", inputs.settings, Request.of(overridden(config, {"batch_size": 3})), tmp_path)
    slow_start = Request.of(overridden(config, {"optimizer.warmup_steps": 50}))
    status, message = line_of(inputs.settings, slow_start, tmp_path)
    assert (status, "Set optimizer.warmup_steps=1" in message) == ("warning", True)


def test_counts_beside_the_official_ones(samples):
    config = helpers.configured("context", {"data.root": str(samples / helpers.SAMPLE_ROOTS["context"])})
    status, message = line_of(inputs.data, Request.of(config))
    assert status == "warning"
    assert "16 train and 16 val photos" in message
    assert "4,998 train and 5,105 val" in message


def test_a_full_disk_and_a_workdir_under_a_file(loaded, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    assert_fails("Cannot write", room.disks, loaded, tmp_path / "file" / "run")
    with_free_bytes(monkeypatch, 10**6)
    assert_fails("keep_checkpoints", room.disks, loaded, tmp_path)


def with_data_settings(loaded, **changes):
    data = dataclasses.replace(loaded.data, settings=dataclasses.replace(loaded.data.settings, **changes))
    return dataclasses.replace(loaded, data=data)


def test_the_room_for_cached_features_equals_a_hand_count(loaded):
    photos, layers, patches, size = 6, 3, 16, 24
    assert room.feature_bytes(with_data_settings(loaded, views=5)) == 5 * photos * (layers * patches + 1) * size * 2


def test_too_little_shared_memory(loaded, monkeypatch):
    with_free_bytes(monkeypatch, 10**4)
    assert line_of(room.shared_memory, loaded)[0] == "ok"
    assert_fails("--shm-size", room.shared_memory, with_data_settings(loaded, workers=4))


def test_a_loader_fails_only_if_the_wait_costs_much(loaded):
    """Any loader is too slow for a step of a nanosecond."""
    trainer, instant = loaded.trainer, pace.Pace(1e-9, 0)
    long = dataclasses.replace(trainer, settings=dataclasses.replace(trainer.settings, total_steps=10**12))
    assert_fails("Raise data.workers", pace.loader, dataclasses.replace(loaded, trainer=long), 0, instant)
    assert line_of(pace.loader, loaded, 0, instant)[0] == "ok"


def test_the_pace_leaves_the_compiling_out(monkeypatch):
    clock, asked = [0.0], []

    def work(count):
        clock[0] += 0.3 * count + 100 * (not asked)
        asked.append(count)

    monkeypatch.setattr(pace, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    assert pace._seconds_for_each(work) == pytest.approx(0.3)
    assert asked == [1, 1, 2, 4]
    asked.clear()
    pace._seconds_for_each(work, available=5)
    assert sum(asked) <= 5


def test_the_scored_photos_equal_a_hand_count(loaded):
    settings = dataclasses.replace(loaded.settings, eval_every=5, eval_photos=2, baseline_photos=3)
    changed = dataclasses.replace(loaded, trainer=dataclasses.replace(loaded.trainer, settings=settings))
    assert pace.scored_photos(changed) == 5 + 2 + 2 * 3  # at the end, at step 5, and both baselines


def test_memory_that_runs_out_in_scoring(loaded, monkeypatch):
    def exhaust(*_):
        raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB")

    monkeypatch.setattr(pace, "segment_examples", exhaust)
    assert_fails("Lower data.crop_size", pace.duration, loaded, pace.Pace(1, 0))


def test_names_that_mean_nothing_are_seldom_taken_for_knowledge():
    rng = np.random.default_rng(0)
    shares = np.eye(5)[rng.integers(5, size=(16, 1)).repeat(9, 1)]
    # A class that is large and a name that is near to every photo make no match.
    chance = [recognition.deviations_above_chance(rng.normal(np.arange(5), 1, (16, 9, 5)), shares) for _ in range(40)]
    assert abs(np.mean(chance)) < 0.5 < np.std(chance) < 1.5
    assert recognition.deviations_above_chance(shares + rng.normal(0, 1, shares.shape), shares) > 4


def scrambled(clip, kind):
    rng = np.random.default_rng(0)

    def damage(path, weights):
        if path[0].key != "vision_model" or path[-1].key != "kernel":
            return weights
        if kind == "shuffled":
            return rng.permutation(np.asarray(weights))
        return weights.T if weights.shape == weights.shape[::-1] else weights  # another shape would not have loaded

    return dataclasses.replace(clip, params=jax.tree.map_with_path(damage, clip.params))


def with_clip(loaded, clip):
    model = dataclasses.replace(loaded.trainer.model, clip=clip)
    return dataclasses.replace(loaded, trainer=dataclasses.replace(loaded.trainer, model=model))


def with_coded_names(loaded):
    classes = loaded.trainer.classes
    coded = ClassList.of([f"type {chr(97 + place)}" for place in range(len(classes))])
    return dataclasses.replace(loaded, trainer=dataclasses.replace(loaded.trainer, classes=coded))


@pytest.mark.slow
def test_mini_is_recognised_and_a_scrambled_copy_is_not(tmp_path):
    demo = inputs.settings(Request.of(helpers.configured("demo", {})), tmp_path).product
    assert line_of(recognition.recognition, demo)[0] == "ok"
    assert line_of(recognition.recognition, with_coded_names(demo))[0] == "unknown"
    copy = dataclasses.replace(demo.trainer.model.clip, source="a copy")
    assert_fails("scrambled", recognition.recognition, with_clip(demo, scrambled(copy, "transposed")))


@pytest.mark.slow
def test_the_transplant_is_recognised_and_scrambled_copies_are_not(samples, tmp_path):
    code = f"from zegot_jax.studies.transplant.stand_in import Path, write_clip; write_clip(Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"HF_HUB_OFFLINE": "0"}, cwd=helpers.ROOT, check=True)
    changes = {"clip.source": str(tmp_path), "data.root": str(samples / helpers.SAMPLE_ROOTS["voc"])}
    voc = inputs.settings(Request.of(helpers.configured("voc", changes)), tmp_path / "run").product
    assert line_of(recognition.recognition, voc)[0] == "ok"
    status, message = line_of(recognition.recognition, with_coded_names(voc))
    assert (status, "cannot tell" in message) == ("unknown", True)
    for kind in ("transposed", "shuffled"):
        assert_fails("scrambled", recognition.recognition, with_clip(voc, scrambled(voc.trainer.model.clip, kind)))
