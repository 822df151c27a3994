"""The changes that docs/code.md describes, made as a researcher would."""

import ast
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zegot_jax
from tests import helpers, oracle
from tests.training.stepping import CLASSES, LABELS, SEEN, Stepper, assert_same_step
from zegot_jax import ZegotError
from zegot_jax.errors import TrainingDivergedError
from zegot_jax.model.decoders import DECODERS, Decoded, Decoder
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics
from zegot_jax.training import losses, objective, optimizer, step
from zegot_jax.training.measures import Max, Mean, Sum

# The least model that has prompts to train, since it compiles in a few seconds.
LEAN = {"model.decoder": "none", "model.matching": "none", "training.teacher": "live", "baseline_photos": 0}


@pytest.fixture
def edit(monkeypatch):
    """Applies the manual's diff for a file, and runs the statements that it changes in that file's module."""

    def apply(file):
        manual = (helpers.ROOT / "docs" / "code.md").read_text()
        lines = re.search(rf"```diff\n--- {file}\n(.*?)```", manual, re.DOTALL)[1].splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] == sign) for sign in "-+")
        module = importlib.import_module("zegot_jax." + file.removesuffix(".py").replace("/", "."))
        source = Path(module.__file__).read_text()
        assert source.count(old) == 1
        unchanged = set(map(ast.dump, ast.parse(source).body))
        changed = [node for node in ast.parse(source.replace(old, new)).body if ast.dump(node) not in unchanged]
        defined = {}
        exec(compile(ast.Module(changed, []), file, "exec"), vars(module), defined)
        for name in defined.keys() - {"__annotations__"}:
            monkeypatch.setattr(module, name, defined[name])

    return apply


def test_lion_moves_each_weight_by_the_sign_of_its_blended_gradient(edit):
    edit("training/optimizer.py")
    rule = optimizer.make_optimizer(optimizer.OptimizerSettings(10, 0.1, 0.1, 0, 1.0, 0.5))
    clip, params = {"w": jnp.ones(3)}, {"kernel": jnp.ones((1, 3))}
    state = rule.init({"clip": {}, "zegot": params})
    for gradient in ([1.0, 100.0, -1.0], [-1.0, -1.0, -1.0]):
        params, state = optimizer.update(rule, clip, params, state, {"kernel": jnp.array([gradient])})
    # The second signs are those of 0.9 × 0.01 × the first gradient + 0.1 × the second. The decay leaves 0.95.
    expected = 0.95 * (0.95 - 0.1 * np.array([1, 1, -1])) - 0.1 * np.array([-1, 1, -1])
    np.testing.assert_allclose(params["kernel"][0], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_run_with_all_three_edits_resumes_exactly(edit, config, tmp_path):
    for file in ("optimizer", "losses", "objective"):
        edit(f"training/{file}.py")
    zegot_jax.train(overridden(config, LEAN), tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "again", ignore=shutil.ignore_patterns("9", "10"))
    zegot_jax.train(overridden(config, LEAN), tmp_path / "again")
    finished = Checkpoints(tmp_path / "run").restore()
    np.testing.assert_equal(Checkpoints(tmp_path / "again").restore(), finished)
    assert {moment for name in finished.arrays for moment in ("mu", "nu") if f".{moment}." in name} == {"mu"}
    assert 0 < read_metrics(tmp_path / "run")[0]["prompt_overlap"] <= 0.5


def test_a_focal_gamma_of_1_changes_the_loss_and_its_gradient_alike(edit):
    edit("training/losses.py")
    rng, active, labels = np.random.default_rng(0), jnp.asarray(~CLASSES.is_unseen), jnp.asarray(LABELS)
    logits = rng.normal(0, 3, (4, 5, 4, 4))

    def expected(logits):
        resized = [oracle.resize(np.moveaxis(image, 0, -1), 32, 32) for image in logits]
        return oracle.loss(resized, LABELS, SEEN, weights=(0, 1, 0), gamma=1)

    def focal(logits):
        return losses.zegot_loss(logits, labels, active, losses.count_labelled(labels >= 0)).terms["focal"]

    value, gradient = jax.jit(jax.value_and_grad(focal))(logits)
    assert value == pytest.approx(expected(logits), rel=1e-5)
    move = 1e-5 * rng.normal(size=logits.shape)
    assert (gradient * move).sum() == pytest.approx((expected(logits + move) - expected(logits - move)) / 2, rel=1e-3)


def test_a_further_term_is_trained():
    terms = {"cross_entropy": 1.0, "focal": 2.0, "dice": 3.0, "boundary": 4.0}
    weights = jax.grad(losses.LossSettings(dice=0.5).weigh)(terms)
    assert weights == {"cross_entropy": 1, "focal": 20, "dice": 0.5, "boundary": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "parts", "form"),
    [(2, 2, "zegot"), *((4, 1, form) for form in losses.FORMS)],
)
def test_a_penalty_and_new_metrics_are_the_same_on_one_device_and_on_several(
    edit, config, clip, monkeypatch, request, count, parts, form
):
    if jax.device_count() < count:
        command = [sys.executable, "-m", "pytest", "-m", "slow", request.node.nodeid]
        environment = os.environ | {"ZEGOT_TEST_DEVICES": str(count)}
        again = subprocess.run(command, cwd=helpers.ROOT, env=environment, capture_output=True, text=True)
        assert again.returncode == 0, again.stdout
        return

    def with_new_metrics(features, outputs, labels):
        return diagnostics(features, outputs, labels) | {
            "cat_share": Mean((labels == 0).sum(), (labels >= 0).sum()),
            "cats": Sum((labels == 0).sum((1, 2))),
            "fewest_cats_negated": Max(-1 - (labels == 0).sum((1, 2))),
        }

    def penalty(params):
        text = np.array([[oracle.text_feature(clip, own, name) for own in params["context"]] for name in CLASSES.texts])
        return 0.5 * np.einsum("knd,kmd->knm", text, text).mean()

    edit("training/objective.py")
    diagnostics = step.diagnostics
    monkeypatch.setattr(step, "diagnostics", with_new_metrics)
    no_other_term = dict.fromkeys(("loss.cross_entropy", "loss.focal", "loss.dice", "loss.text_drift"), 0)
    alone = overridden(config, LEAN | {"loss.form": form} | no_other_term)
    one, several = Stepper(alone, clip, 1), Stepper(overridden(alone, {"accumulation_steps": parts}), clip, count)
    state, metrics = several(one.start)
    assert_same_step((state, metrics), one(one.start))
    assert metrics["loss"] == metrics["prompt_overlap"] == pytest.approx(penalty(one.start.params), rel=1e-5)
    found, differences = helpers.slope_along_gradient(state, one.start.params, "context", penalty)
    assert found == pytest.approx(differences, rel=1e-3)
    assert metrics["cat_share"] == pytest.approx((LABELS == 0).sum() / (LABELS >= 0).sum())
    assert (metrics["cats"], metrics["fewest_cats_negated"]) == ((LABELS == 0).sum(), -1)


def test_a_metric_or_a_penalty_that_could_go_wrong_in_silence_is_refused(config, clip, monkeypatch):
    lean = Stepper(overridden(config, LEAN), clip, 1)
    monkeypatch.setattr(step, "diagnostics", lambda features, outputs, labels: {"mean": outputs.aligned.mean()})
    with pytest.raises(ZegotError, match="'mean' does not say how it is combined"):
        lean(lean.start)
    monkeypatch.setitem(objective.REGULARISERS, "sizes", lambda inputs: inputs.text.sum((1, 2)))
    with pytest.raises(ZegotError, match=r"'sizes' gave an array of shape \(5,\)"):
        lean(lean.start)


@pytest.mark.slow
def test_a_metric_that_is_not_finite_is_not_blamed_on_the_learning_rate(config, monkeypatch, tmp_path):
    diagnostics = step.diagnostics
    monkeypatch.setattr(step, "diagnostics", lambda *inputs: diagnostics(*inputs) | {"odd": Sum(jnp.float32(np.nan))})
    with pytest.raises(TrainingDivergedError, match="The metric odd is not finite at step 1"):
        zegot_jax.train(overridden(config, LEAN), tmp_path)


class Mixing(Decoder):
    """A new decoder that says nothing of itself. It mixes the classes, on a grid of its own."""

    @nn.compact
    def __call__(self, encoded):
        scores = jnp.moveaxis(encoded.score_maps().mean(1), 1, -1)
        logits = nn.ConvTranspose(scores.shape[-1], (4, 4), (4, 4))(scores)
        return Decoded(jnp.moveaxis(logits, -1, 1))


@pytest.mark.slow
def test_a_new_decoder_trains_predicts_and_is_left_out_for_other_classes(config, monkeypatch, tmp_path, caplog):
    monkeypatch.setitem(DECODERS, "mixing", Mixing)
    mixing = overridden(config, LEAN | {"model.decoder": "mixing", "model.decoder_weight": 1.0})
    scores = zegot_jax.train(mixing, tmp_path)
    assert "decoder weight 1" in scores["protocol"]
    assert zegot_jax.evaluate(tmp_path)["per_class"] == scores["per_class"]
    moments = [array for name, array in Checkpoints(tmp_path).restore().arrays.items() if ".mu." in name]
    assert len(moments) == 5  # the prompts, and a kernel and a bias each for Q and the decoder
    assert all(moment.any() for moment in moments)
    (result,) = zegot_jax.Segmenter.load(tmp_path).predict([helpers.noise(40, 50)], ["dog", "sky"])
    assert result.labels.shape == (40, 50)
    assert "tied to the classes" in caplog.text
