"""`Model` and `batches`, against what `train` and `Segmenter` give."""

import itertools
import json
import re
import shlex
from pathlib import Path

import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zegot_jax
from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import HIDDEN, UNDRAWN, VOID, Model, Segmenter, ZegotError, batches
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.sharing.export import read_trained
from zegot_jax.runs.state.arrays import to_arrays
from zegot_jax.runs.state.logs import read_metrics

PIXELS = np.stack([helpers.noise(16, 24, seed) for seed in range(2)])


@pytest.fixture(scope="module")
def model(run):
    return Model.load(run)


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(model.params, folder := tmp_path_factory.mktemp("saved"))
    return folder


def first(count, iterator):
    return list(itertools.islice(iterator, count))


def test_params_are_the_runs_weights_and_clip_is_in_the_pytree(model, run, clip):
    np.testing.assert_equal(to_arrays(model.params), read_trained(run).weights)
    assert (model.classes, model.is_unseen.tolist()) == (helpers.CLASSES, [False, True, False, True, False])
    traced = jax.make_jaxpr(lambda model, params: model.apply(params, PIXELS[0]).logits)(model, model.params)
    clip_size = sum(leaf.size for leaf in jax.tree.leaves(clip.params))
    assert sum(variable.aval.size for variable in traced.jaxpr.invars) > clip_size
    assert sum(np.size(constant) for constant in traced.consts) < clip_size / 20


def test_apply_gives_what_outputs_fn_does_and_both_branches(model, segmenter):
    found = model.apply(flax.core.freeze(model.params), PIXELS)
    for name, expected in segmenter.outputs_fn()(PIXELS)._asdict().items():
        np.testing.assert_allclose(getattr(found, name), expected, atol=2e-4, err_msg=name)
    np.testing.assert_allclose(0.8 * found.mpot_logits + 0.2 * found.decoder_logits, found.logits, atol=1e-5)


@pytest.mark.slow
def test_the_first_loss_and_gradient_of_a_config_are_those_of_its_run(config, run):
    model, (pixels, labels), logged = Model.from_config(config), next(batches(config)), read_metrics(run)[0]
    (loss, terms), grads = jax.jit(jax.value_and_grad(model.loss, has_aux=True))(
        model.params, pixels, labels, active=~model.is_unseen
    )
    assert len(terms) == 7
    found = {"loss": loss, "gradient_norm": optax.tree.norm(grads), **terms}
    assert jax.tree.map(float, found) == pytest.approx({name: logged[name] for name in found}, rel=1e-4)
    assert grads["context"].any()


def test_batches_hide_the_unseen_classes_and_go_on_past_the_runs_end(config):
    hidden = first(config.total_steps + 2, batches(config))
    assert set(np.unique([labels for _, labels in hidden])) == {HIDDEN, VOID, 0, 2, 4}
    np.testing.assert_equal(first(2, batches(config, start=config.total_steps)), hidden[-2:])
    assert not np.array_equal(next(batches(overridden(config, {"seed": 1})))[0], hidden[0][0])
    inductive = first(3, batches(overridden(config, {"training.setting": "inductive"})))
    assert set(np.unique([labels for _, labels in inductive])) == {VOID, 0, 1, 2}


def test_batches_say_when_the_background_has_no_labels(config, caplog):
    _, labels = next(batches(overridden(config, {"data.unseen": "zebra"})))
    assert UNDRAWN in labels
    assert "may show zebra, so their label is UNDRAWN" in caplog.text


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (np.full((2, 16, 24), 255, np.uint8), {}, "holds 255, but there are 5 classes"),
        (np.ones((2, 16, 24), int), {"active": np.arange(5) != 1}, "'sky', which is not active"),
        (np.ones((2, 24, 16), int), {}, r"Give integers, \(2, 16, 24\)"),
        (np.ones((2, 16, 24)), {}, "Give integers"),
        (np.ones((2, 16, 24), int), {"active": [0, 2, 4]}, "Give 5 booleans"),
    ],
)
def test_bad_labels_are_refused(model, labels, options, message):
    with pytest.raises(ZegotError, match=message):
        model.loss(model.params, PIXELS, labels, **options)


@pytest.mark.slow
def test_under_jit_a_bad_label_spoils_the_loss(model):
    loss = jax.jit(
        lambda label: model.loss(model.params, PIXELS, jnp.zeros((2, 16, 24), int).at[1, 2, 3].set(label))[0]
    )
    assert [bool(np.isnan(loss(label))) for label in (VOID, 4, 5, 255)] == [False, False, True, True]


def test_a_tree_that_does_not_fit_is_named_and_not_saved(model, tmp_path):
    params = model.params
    trees = {
        r"context: given \(2, 4, 8, 32\), needed \(4, 8, 32\)": params | {"context": np.stack([params["context"]] * 2)},
        "context: given nothing": {"head": params["head"]},
        r"scale: given \(\), needed nothing": params | {"scale": 1.0},
        r"not finite, so it was not saved:\n  - context$": params | {"context": params["context"] * np.nan},
    }
    for message, tree in trees.items():
        with pytest.raises(ZegotError, match=message):
            model.save(tree, tmp_path / "new")
    with pytest.raises(ZegotError, match="context: given nothing"):
        model.apply({"params": params}, PIXELS)
    assert not any(tmp_path.iterdir())


def test_saving_replaces_nothing(model, run):
    before = helpers.contents(run)
    with pytest.raises(ZegotError, match="already exists"):
        model.save(model.params, run)
    assert helpers.contents(run) == before


def test_saved_weights_score_the_same_and_claim_nothing(zegot, saved, run, config):
    result = zegot_jax.evaluate(saved, overrides={"data.root": config.data.root})
    assert result["per_class"] == json.loads((run / "eval.json").read_text())["per_class"]
    assert "trained elsewhere, on photos and labels that are not known" in result["protocol"]
    assert not re.search("transductive|recipe|earlier release", result["protocol"])
    card = (saved / "README.md").read_text()
    assert "trained elsewhere" in card
    assert not re.search("0 steps|had no labels|Zero-shot", card)
    status, table = zegot("compare", run, saved)
    assert status == 0
    assert "no score counts as zero-shot" in " ".join(table.split())
    assert "unfinished" not in table


@pytest.mark.slow
def test_a_warm_start_from_saved_weights_says_that_they_may_have_had_any_label(saved, config, model, tmp_path):
    warm = overridden(config, {"init_from": str(saved), "total_steps": 0})
    np.testing.assert_equal(to_arrays(Model.from_config(warm).params), to_arrays(model.params))
    protocol = zegot_jax.train(warm, tmp_path)["protocol"]
    assert "weights from a model trained elsewhere" in protocol
    assert "may have had labels of the unseen classes" in protocol


def test_an_earlier_record_knows_how_many_photos_set_the_drifts_weight(tmp_path):
    stored = json.loads((helpers.ROOT / "tests/fixtures/v5/run/config.json").read_text())
    stored["data_fingerprints"]["train"] = "10,582 photos (01234567) with content 89abcdef"
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert RunRecord.read(tmp_path).labelled_photos == 10_582


@pytest.mark.slow
@pytest.mark.parametrize("name", ["voc", "voc_otseg", "photos"])
def test_a_loop_over_loss_gives_the_supervised_runs_losses(name, settings, tmp_path):
    changes = {key: settings[key] for key in ("clip.source", "data.root", "data.unseen", "data.crop_size", "log_every")}
    changes |= {"data.name": "custom", "training.setting": "supervised", "seed": 3, "total_steps": 6, "batch_size": 4}
    changes |= {"model.decoder_width": 8, "mpot.layers": 2, "optimizer.warmup_steps": 2, "baseline_photos": 0}
    if name == "photos":
        changes["model.guide"] = str(write_guide(tmp_path / "guide"))
    config = helpers.configured(name, changes | {"optimizer.learning_rate": 2e-3})
    helpers.train(config, tmp_path / "run")
    model, losses = Model.from_config(config), []

    @jax.jit(donate_argnames=("params", "state"))
    def step(model, params, state, batch, key):
        (loss, _), grads = jax.value_and_grad(model.loss, has_aux=True)(params, *batch, key)
        updates, state = model.optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state, loss

    params, state = model.params, model.optimizer.init(model.params)
    for index, batch in enumerate(first(6, batches(config))):
        params, state, loss = step(model, params, state, batch, jax.random.fold_in(jax.random.PRNGKey(3), index))
        losses.append(float(loss))
    expected = [line["loss"] for line in read_metrics(tmp_path / "run") if "loss" in line]
    np.testing.assert_allclose(losses, expected, rtol=1e-3 if name == "photos" else 1e-4)  # its features are float16

    assert all(leaf.any() for leaf in jax.tree.leaves(optax.tree.get(state, "mu")["head"].get("guide", {})))
    model.save(params, tmp_path / "saved")
    assert read_trained(tmp_path / "saved").weights.keys() == read_trained(tmp_path / "run").weights.keys()
    pixels = batch.pixels[:1]
    expected = Segmenter.load(tmp_path / "saved").logits_fn()(pixels)
    np.testing.assert_allclose(model.apply(params, pixels).logits, expected, atol=2e-4)


@pytest.mark.slow
def test_a_class_with_several_wordings_is_predicted_as_a_segmenter_does(config, tmp_path):
    model = Model.from_config(overridden(config, {"data.unseen": "sky|heaven, tree"}))
    model.save(model.params, tmp_path)
    expected = Segmenter.load(tmp_path).logits_fn()(PIXELS)
    assert RunRecord.read(tmp_path).classes.all_wordings[1] == ("sky", "heaven")
    np.testing.assert_allclose(model.apply(model.params, PIXELS / 255, value_range=(0, 1)).logits, expected, atol=2e-4)


@pytest.mark.slow
def test_the_manuals_page_runs(zegot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (helpers.ROOT / "docs" / "own-loop.md").read_text()
    shorter = {"3e-3), 200\n": "3e-3), 4\n", 'load_config("demo")\n': 'load_config("demo"); config.update(SHORT)\n'}
    for long, short in shorter.items():
        assert page.count(long) == 1
        page = page.replace(long, short)
    names, printed = {"SHORT": {"total_steps": 4, "baseline_photos": 0}}, {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        _, command, *arguments = shlex.split(code)
        status, printed[command] = zegot(command, *arguments)
        assert status == 0, printed[command]

    assert "trained elsewhere" in json.loads(Path("runs/own/eval.json").read_text())["protocol"]
    assert "function:softmax" in printed["compare"]
    alone, parallel = (read_trained(Path("runs", name)).weights["context"] for name in ("own", "own_parallel"))
    moved = np.linalg.norm(alone - names["model"].params["context"])
    assert np.linalg.norm(alone - parallel) < 0.01 * moved
    assert names["grads"]["context"].any()
    np.testing.assert_allclose(
        names["logits"], names["model"].apply(names["model"].params, names["pixels"]).logits, atol=2e-4
    )
