"""A run folder says what was really trained."""

import dataclasses
import json
import random
import shutil
import types

import jax
import numpy as np
import pytest
from PIL import Image

import zegot_jax
from tests import helpers
from tests.helpers import train
from zegot_jax import Segmenter, ZegotError
from zegot_jax.data.prepared import prepare
from zegot_jax.files import MANIFEST, write_json
from zegot_jax.inference.scoring.leaks import find_leaks
from zegot_jax.inference.scoring.protocol import departures
from zegot_jax.reports.results import format_result
from zegot_jax.runs.configs import loading as configs
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing.export import export, read_trained
from zegot_jax.runs.state.arrays import subtree
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics
from zegot_jax.studies.variants import PULLED
from zegot_jax.training import parallel
from zegot_jax.training.running import assessment, monitor
from zegot_jax.training.step import Trainer


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run, tmp_path / "run")


def read(path):
    return json.loads(path.read_text())


def test_a_run_records_where_it_came_from(run, settings, tmp_path):
    stored = read(run / "config.json")
    (launch,) = stored["history"]
    assert stored["origin"] == {"bundled": "custom", "file": ""}
    assert launch["overrides"].keys() == settings.keys()
    assert (launch["step"], launch["devices"]) == (0, "2 × cpu in 1 process(es)")
    assert (launch["versions"]["zegot_jax"], launch["versions"]["jax"]) == (zegot_jax.__version__, jax.__version__)
    export(run, tmp_path / "export")
    assert settings["data.root"] not in (tmp_path / "export" / "config.json").read_text()


@pytest.mark.parametrize(
    ("config_name", "flag", "message"),
    [
        ("otseg_recipe:custom", "--config.training.teacher=live", "another config, 'custom'"),
        ("custom:literal", "--config.seed=0", "another config, 'custom'"),
        ("custom", "--config.optimizer.learning_rate=0.5", "no step would be trained"),
        ("custom", "--config.data.eval_split=train", "no step would be trained"),
        ("custom", "--config.init_from=elsewhere", "init_from was ''"),
    ],
)
def test_a_launch_that_would_make_the_record_false_is_refused(zegot, settings, copy, config_name, flag, message):
    before = helpers.contents(copy)
    status, output = zegot("train", "--config", config_name, *helpers.flags(settings), flag, "--workdir", copy)
    assert (status, message in output) == (2, True), output
    assert helpers.contents(copy) == before


def test_ablate_refuses_a_rate_that_its_finished_runs_did_not_have(zegot, settings, run, tmp_path):
    shutil.copytree(run, tmp_path / "base" / "seed_0")
    before, flags = helpers.contents(tmp_path), helpers.flags(settings | {"optimizer.learning_rate": 0.5})
    status, output = zegot("ablate", "--config", "custom", *flags, "--variants", "full", "--workdir", tmp_path)
    assert (status, "no step would be trained" in output) == (2, True)
    assert helpers.contents(tmp_path) == before


@pytest.mark.slow
def test_changed_labels_are_a_change_and_a_move_is_not(config, copy, tmp_path):
    root = shutil.copytree(config.data.root, tmp_path / "moved")
    moved = overridden(config, {"data.root": str(root), "log_every": 7, "baseline_photos": 0})
    train(moved, copy)
    stored = read(copy / "config.json")
    assert (stored["data"]["root"], stored["log_every"]) == (str(root), 1)
    assert stored["history"][-1]["changes"] == {"data.root": [config.data.root, str(root)]}
    for kind in ("images", "masks"):
        (root / kind / "val" / "0.png").unlink()
    before = helpers.contents(copy)
    with pytest.raises(ZegotError, match=r"the val data was 5 photos .* now 4 photos"):
        train(moved, copy)
    assert zegot_jax.evaluate(copy)["overrides"]["photos"].startswith("4 photos")
    del before[copy / MANIFEST]
    assert before.items() < helpers.contents(copy).items()


def test_masks_that_change_but_keep_their_counts_are_a_change(zegot, settings, config, run, tmp_path):
    root = shutil.copytree(config.data.root, tmp_path / "data")
    copy, mask = shutil.copytree(run, tmp_path / "base" / "seed_0"), root / "masks" / "train" / "0.png"
    moved = helpers.flags(settings | {"data.root": root, "baseline_photos": 0})
    ablate = ["ablate", "--config", "custom", *moved, "--variants", "full", "--seeds", 0, "--workdir", tmp_path]
    assert zegot(*ablate)[0] == 0
    Image.open(mask).transpose(Image.Transpose.FLIP_LEFT_RIGHT).save(mask)
    for command in (ablate, ["train", "--config", "custom", *moved, "--workdir", copy]):
        status, output = zegot(*command)
        assert (status, "the train data was 6 photos" in output, "hIoU" in output) == (2, True, False)


def test_a_score_on_photos_that_were_trained_on_says_so(zegot, config, copy, tmp_path):
    root = shutil.copytree(config.data.root, tmp_path / "data")
    for kind in ("images", "masks"):
        Image.open(root / kind / "train" / "1.png").save(root / kind / "val" / "renamed.tif")
    result = zegot_jax.evaluate(copy, overrides={"data.root": str(root)})
    assert "not a clean test, as 1 of these photos were in its training set" in result["protocol"]
    assert "clean test" not in read(copy / "eval.json")["protocol"]

    export(copy, tmp_path / "export")
    for kind in ("images", "masks"):
        (root / kind / "train" / "1.png").unlink()
    changes = {"data.root": str(root), "init_from": str(tmp_path / "export"), "total_steps": 0}
    assert train(overridden(config, changes), tmp_path / "warm").result["images_trained_on"] == 1
    export(tmp_path / "warm", tmp_path / "second")
    assert (
        "1 of these photos were trained on by the weights from init_from" in (tmp_path / "second/README.md").read_text()
    )

    (other_photos,), curves = copy.glob("eval_*.json"), ["--curves", tmp_path / "curves.png"]
    status, output = zegot("compare", copy, tmp_path / "warm", *curves)
    assert (status, "zegot evaluate --workdir RUN --config.data.root=DATA" in output) == (2, True)
    assert zegot("compare", other_photos, tmp_path / "warm", *curves)[1].count("not a clean test") == 2


@pytest.mark.parametrize(
    ("train_photos", "leaked", "words"), [("6 photos", 6, "6 of these"), ("7 photos", 0, "may have")]
)
def test_a_run_that_recorded_no_photos_is_judged_by_its_data_if_that_is_unchanged(run, train_photos, leaked, words):
    record = RunRecord.read(run)
    data = prepare(data_settings(record.config))
    earlier = dataclasses.replace(record, trained_on=None, data_fingerprints={"train": train_photos})
    leaks = find_leaks(earlier, data, "train")
    assert (leaks.trained_on, [words in part for part in leaks.parts]) == (leaked, [True])


def test_mirroring_that_the_class_names_turn_off_is_no_other_way_of_scoring(run):
    record = RunRecord.read(run)
    assert departures(prepare(dataclasses.replace(data_settings(record.config), flip=False)), record) == {}


@pytest.mark.parametrize("changes", [{}, {"data.crop_size": 48}, {"model.guide_size": 80}])
def test_windows_of_the_guides_size_are_no_other_way_of_scoring(run, changes):
    record = RunRecord.read(run)
    trained = overridden(record.config, {"model.guide": "a/guide", "model.guide_size": 64})
    record = dataclasses.replace(record, config=overridden(trained, changes), as_stored=trained)
    assert departures(prepare(data_settings(record.config)), record) == changes


@pytest.mark.parametrize("name", ["config.json", "metrics.jsonl", "weights.safetensors", "mine.json", "table.json"])
def test_a_result_takes_the_place_of_no_other_file(zegot, copy, name):
    (copy / "mine.json").write_text('{"per_class": "as I have edited it"}')
    write_json(copy / "table.json", {"variants": {}}, guarded=True)
    before = helpers.contents(copy)
    status, output = zegot("evaluate", "--workdir", copy, "--json", copy / name)
    assert (status, "Choose another --json" in output, helpers.contents(copy)) == (2, True, before)


@pytest.mark.slow
def test_an_edited_result_is_kept_and_an_unedited_one_is_replaced(zegot, copy, tmp_path):
    edited = (copy / "eval.json").read_text().replace("{", '{"my note": 1,', 1)
    (copy / "eval.json").write_text(edited)
    assert zegot("evaluate", "--workdir", copy)[0] == 0
    assert (copy / "eval_kept_1.json").read_text() == edited
    assert all((copy / name).exists() for name in ("confusion.png", "worst.png"))
    write_json(tmp_path / "scores.json", {"per_class": {}}, guarded=True)
    assert zegot("evaluate", "--workdir", copy, "--json", tmp_path / "scores.json")[0] == 0
    assert read(tmp_path / "scores.json") == read(copy / "eval.json")


@pytest.mark.slow
def test_a_scoring_with_overrides_names_them_and_gets_its_own_file(copy):
    before, changes = read(copy / "eval.json"), {"mpot.epsilon": 0.5}
    result = zegot_jax.evaluate(copy, overrides=changes | {"data.workers": 3})
    assert result == read(copy / "eval_mpot.epsilon=0.5.json")
    assert result["overrides"] == changes
    assert result["protocol"] == before["protocol"][:-1] + "; not as trained: mpot.epsilon=0.5."
    assert zegot_jax.evaluate(Segmenter.load(copy, overrides=changes))["overrides"] == changes
    with pytest.raises(ZegotError, match="kept for the run as it was trained"):
        zegot_jax.evaluate(copy, overrides=changes, output=copy / "eval.json")
    assert read(copy / "eval.json") == before


@pytest.mark.slow
def test_a_warm_start_is_anchored_at_what_it_borrowed_and_resumes_without_its_source(config, copy, tmp_path):
    borrowed = read_trained(copy).weights["context"]
    changes = {"seed": 5, "total_steps": 40, "optimizer.learning_rate": 0.01, "model.decoder": "shared"}
    warm = overridden(config, changes | PULLED | {"baseline_photos": 0, "checkpoint_every": 20})
    train(overridden(warm, {"init_from": str(copy)}), tmp_path / "warm")
    finished = Checkpoints(tmp_path / "warm").restore()
    np.testing.assert_array_equal(subtree(finished.arrays, "anchor")["context"], borrowed)
    assert np.corrcoef(finished.arrays["params.context"].ravel(), borrowed.ravel())[0, 1] > 0.95
    shutil.rmtree(copy)
    shutil.rmtree(tmp_path / "warm" / "checkpoints" / "40")
    train(warm, tmp_path / "warm")
    np.testing.assert_equal(Checkpoints(tmp_path / "warm").restore(), finished)
    assert read(tmp_path / "warm" / "config.json")["init_from"] == str(copy)


@pytest.mark.slow
def test_a_warm_start_is_compared_with_what_it_borrowed_even_once_that_is_gone(config, copy, tmp_path, caplog):
    lent, warm = read(copy / "eval.json"), overridden(config, {"init_from": str(copy), "seed": 5})
    first = train(warm, tmp_path / "warm").result
    assert first["gain"]["untrained"].items() <= lent.items()
    assert "warm start  trained" in format_result(first)
    shutil.rmtree(copy)
    assert train(warm, tmp_path / "warm").result == first
    (tmp_path / "warm" / "borrowed.safetensors").unlink()
    assert "untrained" not in train(warm, tmp_path / "warm").result["gain"]
    assert "not compared with what it began from" in caplog.text

    export(tmp_path / "warm", tmp_path / "export")
    changes = {"init_from": str(tmp_path / "export"), "training.setting": "inductive", "total_steps": 0}
    protocol = train(overridden(config, changes), tmp_path / "third").result["protocol"]
    assert protocol.count("10 steps of transductive training on custom") == 2
    assert "not inductive, as those weights had learnt sky, tree without labels" in protocol


def test_extra_photos_are_checked_on_resuming(config, copy, tmp_path):
    (tmp_path / "extra").mkdir()
    (tmp_path / "extra" / "cut.png").write_bytes(b"\x89PNG")
    with pytest.raises(ZegotError, match="1 bad file"):
        train(overridden(config, {"data.extra_photos": str(tmp_path / "extra")}), copy)


@pytest.fixture
def cheap_launches(config, monkeypatch):
    """A step that only notes its rate, and a score that only notes the step and ε. All else is real."""
    initial, real_initial = {}, Trainer.initial

    def once(self):
        return initial.get("state") or initial.setdefault("state", real_initial(self))

    def noting_step(step):
        rate = np.full(2, step.__self__.settings.optimizer.learning_rate)
        metrics = {"loss": rate, **dict.fromkeys(("stop", "broken_features", "unconverged_plans"), np.zeros(2))}
        return lambda state, *_: (state._replace(step=state.step + 1), metrics)

    def noting_score(pipeline, data, split, *_, **__):
        changed = zegot_jax.inference.scoring.protocol.departures(data, pipeline.record)
        scores = dict.fromkeys(assessment.HEADLINES, pipeline.record.config.mpot.epsilon)
        scores |= {"images": 5, "per_class": {}, "scored_on": "", "split": split}
        return scores | {"protocol": str(changed), "pixels": 0} | ({"overrides": changed} if changed else {})

    monkeypatch.setattr(Trainer, "initial", once)
    monkeypatch.setattr(parallel, "parallel", noting_step)
    monkeypatch.setattr(parallel, "planned_bytes", lambda *_: 0)
    monkeypatch.setattr(parallel, "replicate", jax.device_put)
    monkeypatch.setattr(
        parallel,
        "unreplicate",
        lambda tree: jax.device_get(tree) if hasattr(tree, "step") else {k: v[0] for k, v in tree.items()},
    )
    monkeypatch.setattr(assessment, "evaluate", noting_score)
    monkeypatch.setattr(zegot_jax.inference.scoring.data_set, "evaluate", noting_score)
    monkeypatch.setattr("zegot_jax.jobs.evaluation.draw_mistakes", lambda *_: None)


@pytest.mark.slow
def test_a_run_that_an_earlier_release_let_diverge_goes_back(cheap_launches, config, copy, caplog):
    def ruin(step):
        shutil.rmtree(copy / "checkpoints" / str(step), ignore_errors=True)
        checkpoints.save(
            step, sound | {"params.context": sound["params.context"] * 1e8, "step": np.array(step, np.int32)}, 9
        )

    checkpoints, longer = Checkpoints(copy), overridden(config, {"total_steps": 12, "baseline_photos": 0})
    sound = checkpoints.restore().arrays
    for step in (9, 10):
        ruin(step)
    with caplog.at_level("INFO", "zegot_jax"):
        train(longer, copy)
    assert ("the weight context has reached" in caplog.text, "resumes from step 6" in caplog.text) == (True, True)
    assert np.abs(checkpoints.restore().arrays["params.context"]).max() < 10

    for step in checkpoints.steps():
        ruin(step)
    with pytest.raises(ZegotError, match="to start afresh, delete that folder"):
        train(overridden(longer, {"total_steps": 13}), copy)
    shutil.rmtree(checkpoints.folder)
    train(overridden(longer, {"total_steps": 2}), copy)
    assert [line["step"] for line in read_metrics(copy)] == [1, 2, 2]


@pytest.mark.slow
def test_the_pace_leaves_out_the_time_spent_on_scoring(cheap_launches, config, tmp_path, monkeypatch, caplog):
    clock, submit, score = [0.0], monitor.Monitor.submit, assessment.evaluate

    def taking(seconds, work):
        return lambda *arguments, **options: (clock.append(clock.pop() + seconds), work(*arguments, **options))[1]

    monkeypatch.setattr(monitor, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(monitor.Monitor, "submit", lambda *arguments: (submit(*arguments), taking(2, int)()))
    monkeypatch.setattr(assessment, "evaluate", taking(1000, score))
    with caplog.at_level("INFO", "zegot_jax"):
        train(overridden(config, {"total_steps": 14, "eval_every": 5, "baseline_photos": 0, "log_every": 7}), tmp_path)
    assert [line["images_per_second"] for line in read_metrics(tmp_path) if "loss" in line] == [2, 2, 2]
    assert "Step 12 of 14, live teacher: loss 0.002, 2.0 photos a second, 0:00:04 of training left." in caplog.text


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_the_record_is_true_after_any_sequence_of_commands(cheap_launches, settings, tmp_path, monkeypatch, seed):
    rng, workdir, submit = random.Random(seed), tmp_path / "run", monitor.Monitor.submit
    bundled = shutil.copytree(configs._BUNDLED, tmp_path / "configs")
    monkeypatch.setattr(configs, "_BUNDLED", bundled)
    flags = settings | {"total_steps": 4, "baseline_photos": 0, "model.decoder": "none", "data.workers": 0}
    history, outcomes = [], set()

    def launch(name="custom", stop_after=None, **changes):
        def submit_or_stop(self, step, metrics):
            submit(self, step, metrics)
            if step == stop_after:
                raise KeyboardInterrupt

        monkeypatch.setattr(monitor.Monitor, "submit", submit_or_stop)
        before = helpers.contents(workdir)
        try:
            train(helpers.configured(name, flags | changes), workdir, flags | changes)
        except KeyboardInterrupt:
            outcomes.add("stopped")
        except ZegotError:
            assert helpers.contents(workdir) == before
            return outcomes.add("refused")
        flags.update(changes)

    def change_a_default():
        source = (bundled / "custom.py").read_text()
        (bundled / "custom.py").write_text(
            source.replace("    return config", "    config.loss.dice += 1\n    return config")
        )
        launch()
        assert step() == flags["total_steps"]

    def step():
        return Checkpoints(workdir).steps()[-1]

    commands = [
        lambda: launch(),
        lambda: launch(stop_after=step() + 1, total_steps=flags["total_steps"] + 3),
        lambda: launch(stop_after=step() + 1, **{"optimizer.learning_rate": rng.random()}),
        lambda: launch(**{"optimizer.learning_rate": rng.random()}),
        lambda: launch(**{"loss.focal": 3.0}),
        lambda: launch("custom:literal"),
        lambda: zegot_jax.evaluate(workdir, overrides={"mpot.epsilon": rng.choice([0.05, 0.2])}),
        change_a_default,
    ]
    launch(stop_after=2)
    for command in rng.sample(commands, len(commands)) + rng.choices(commands, k=4):
        command()
        stored = read(workdir / "config.json")
        assert stored["history"][: len(history)] == history
        history = stored["history"]
        for line in (line for line in read_metrics(workdir) if "loss" in line):
            responsible = [entry for entry in history if entry["step"] < line["step"]][-1]
            assert line["loss"] == responsible["overrides"]["optimizer.learning_rate"]
        assert stored["optimizer"]["learning_rate"] == flags["optimizer.learning_rate"] == line["loss"]
        assert (stored["name"], stored["loss"]["dice"], stored["mpot"]["epsilon"]) == ("custom", 1, 0.05)
        for path in workdir.glob("eval*.json"):
            assert read(path)["hiou"] == (0.05 if path.name == "eval.json" else read(path)["overrides"]["mpot.epsilon"])
    assert outcomes == {"stopped", "refused"}
