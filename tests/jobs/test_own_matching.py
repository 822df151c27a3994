"""A user's function in MPOT's place."""

import functools
import json
import shutil

import jax
import numpy as np
import pytest
import scipy.special

import zegot_jax
from tests import helpers
from zegot_jax import Model, Segmenter, ZegotError
from zegot_jax.mpot import transport_plan
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.sharing.export import load_run
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics

PIXELS = helpers.noise(16, 24)


def softmax(scores, temperature=0.1):
    return jax.nn.softmax(scores / temperature, axis=-2) / scores.shape[-1]


@pytest.fixture(scope="module")
def saved(run, tmp_path_factory):
    model = Model.load(run, matching=softmax, overrides={"mpot.layers": 1, "model.centred": False})
    model.save(model.params, folder := tmp_path_factory.mktemp("saved"))
    return folder


def test_the_functions_plans_weigh_the_scores(saved):
    model = Model.load(saved, matching=softmax)
    outputs = model.apply(model.params, PIXELS)
    shares = scipy.special.softmax(np.asarray(outputs.scores) / 0.1, axis=-2)
    np.testing.assert_allclose(outputs.plans, shares / 6, rtol=1e-4)
    # A corner pixel takes its patch's logit. That is CLIP's scale times the scores' mean under the shares.
    scale = np.exp(load_run(saved, {}, softmax).model.clip.params["logit_scale"])
    np.testing.assert_allclose(outputs.mpot_logits[0, 0], scale * (shares * outputs.scores).sum(-2)[0, :, 0], atol=1e-4)


def test_it_opens_only_with_a_function_that_gives_the_same_plans(zegot, saved):
    for opening in (Model.load, Segmenter.load):
        with pytest.raises(ZegotError, match=r"the function 'softmax' as their matching.*pass that function"):
            opening(saved)
        with pytest.raises(ZegotError, match="gives other plans"):
            opening(saved, matching=functools.partial(softmax, temperature=0.11))
    assert Model.load(saved, matching=lambda scores: softmax(scores)).config.model.matching == "function:softmax"
    status, output = zegot(
        "predict", helpers.ROOT / "docs/images/collage.png", "--workdir", saved, "--output", saved / "x"
    )
    assert (status, "as matching=" in output) == (2, True)


def test_the_name_in_a_record_is_never_looked_up(saved, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "planted.py").write_text("raise SystemExit")
    record = shutil.copytree(saved, tmp_path / "export") / "config.json"
    record.write_text(record.read_text().replace("function:softmax", "function:planted.softmax"))
    with pytest.raises(ZegotError, match=r"'planted\.softmax'"):
        Segmenter.load(record.parent)
    assert Segmenter.load(record.parent, matching=softmax).classes == helpers.CLASSES


@pytest.mark.parametrize(
    ("matching", "message"),
    [
        ("softmax", "Give a function"),
        (transport_plan, r"gave a Transport .* transport_plan\(scores\).plan"),
        (lambda scores: softmax(scores).mT, r"gave the shape \(1, 1, 2, 16, 4\)"),
        (lambda scores: jax.nn.softmax(scores, axis=-2), "sums to 16"),
        (lambda scores: scores * np.nan, "sums to nan"),
    ],
)
def test_a_function_that_gives_no_plans_is_refused_before_any_work(config, tmp_path, matching, message):
    with pytest.raises(ZegotError, match=message):
        zegot_jax.train(config, tmp_path / "run", matching=matching)
    assert not (tmp_path / "run").exists()


def test_a_config_that_names_a_function_needs_it(config, tmp_path):
    with pytest.raises(ZegotError, match="Pass that function as matching="):
        zegot_jax.train(overridden(config, {"model.matching": "function:softmax"}), tmp_path)


@pytest.mark.slow
def test_a_function_that_wraps_transport_plan_reproduces_the_default_run_and_resumes(config, run, tmp_path):
    def wrapped(scores):
        return transport_plan(scores, config.mpot.epsilon).plan

    result, expected = zegot_jax.train(config, tmp_path, matching=wrapped), json.loads((run / "eval.json").read_text())
    for name in ("loss", "plan_entropy"):
        found, wanted = ([line[name] for line in read_metrics(one) if name in line] for one in (tmp_path, run))
        np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert result["per_class"] == pytest.approx(expected["per_class"], abs=0.3)
    assert "with the function wrapped as its matching" in result["protocol"]
    assert zegot_jax.evaluate(tmp_path, matching=wrapped)["protocol"] == result["protocol"]

    finished = Checkpoints(tmp_path).restore()
    shutil.rmtree(tmp_path / "checkpoints" / "10")
    for other, message in {None: "pass that function", softmax: "gives other plans"}.items():
        with pytest.raises(ZegotError, match=message):
            zegot_jax.train(config, tmp_path, matching=other)
    zegot_jax.train(config, tmp_path, matching=lambda scores: wrapped(scores))
    np.testing.assert_equal(Checkpoints(tmp_path).restore(), finished)


@pytest.mark.slow
def test_a_function_given_to_a_run_of_mpot_is_not_as_trained(config, run, tmp_path):
    copy, matching = shutil.copytree(run, tmp_path / "run"), functools.partial(softmax, temperature=0.01)
    result = zegot_jax.evaluate(copy, matching=matching)
    assert "not as trained: model.matching=function:softmax(temperature=0.01)" in result["protocol"]
    assert (copy / "eval.json").read_bytes() == (run / "eval.json").read_bytes()
    assert result["confusion"] != json.loads((run / "eval.json").read_text())["confusion"]
    with pytest.raises(ZegotError, match=r"model\.matching was 'sinkhorn'"):
        zegot_jax.train(config, copy, matching=matching)
