"""`photos` from end to end: chosen settings, kept views, held-out photos and a guide."""

import json
import shutil
import signal

import jax
import numpy as np
import pytest
from PIL import Image

from tests import helpers
from tests.guide.dinov2 import write_guide
from tests.training.processes import SIGNAL_AT_STEP, losses_in
from zegot_jax import Segmenter, ZegotError
from zegot_jax.runs.sharing.export import read_trained
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics

PHOTO = helpers.noise(64, 64)
KILL_WHILE_ENCODING = """
import itertools, os, numpy
savez, calls = numpy.savez, itertools.count()
numpy.savez = lambda *arguments, **named: (savez(*arguments, **named), next(calls) == 20 and os.killpg(0, 9))
"""


@pytest.fixture(scope="module")
def launch(tmp_path_factory, clip_folder):
    home = tmp_path_factory.mktemp("photos")
    root = helpers.write_data_set(home / "data", (24, 3), ["background", *helpers.CLASSES[1:]])
    (home / "extra").mkdir()
    Image.fromarray(helpers.noise(40, 48)).save(home / "extra" / "0.jpg")
    changes = {
        **{"clip.source": clip_folder, "model.guide": write_guide(home / "dinov2-tiny"), "mpot.layers": 2},
        **{"data.root": root, "data.unseen": "zebra", "data.extra_photos": home / "extra", "data.crop_size": 32},
        **{"total_steps": 16, "log_every": 1, "training.held_out": 0.25, "baseline_photos": 0},
    }

    def train(workdir, status=0, **options):
        flags = helpers.flags(changes | {"data.tfds_dir": workdir.parent / "prepared"})
        process = helpers.launch("train", "--config", "photos", *flags, "--workdir", workdir, **options)
        return helpers.finish(process, status)

    return train


@pytest.fixture(scope="module")
def guided(launch, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("guided") / "run"
    return workdir, launch(workdir)


def test_it_says_and_stores_what_it_chose(guided):
    workdir, output = guided
    for said in (
        "chose model.guide_size=64, data.views=12, batch_size=4, optimizer.warmup_steps=1",
        "takes about",
        "GB in",
        "6 train photos",
    ):
        assert said in output
    stored, result = (json.loads((workdir / name).read_text()) for name in ("config.json", "eval.json"))
    assert (stored["batch_size"], stored["data"]["views"]) == (4, 12)
    assert "guided by dinov2-tiny, which the paper does not use" in result["protocol"]
    assert [line["step"] for line in read_metrics(workdir) if "held_out" in line] == [8, 10, 12]
    assert list(result["held_out"]["miou"]) == ["8", "10", "12"]
    assert len(stored["held_out"]["photos"]) == 6
    assert "the guide at 64 px and CLIP at 32 px; default recipe; short side and windows of 64 px" in result["protocol"]
    assert "overrides" not in result
    assert read_trained(workdir).weights["head.guide.clip_weight"] == np.float32(result["held_out"]["clip_weight"])


@pytest.mark.slow
def test_killed_while_encoding_or_training_it_resumes_exactly_and_two_devices_agree_with_one(guided, launch, tmp_path):
    whole, killed = guided[0], tmp_path / "killed"
    launch(killed, -signal.SIGKILL, before=KILL_WHILE_ENCODING)
    launch(killed, -signal.SIGKILL, before=SIGNAL_AT_STEP.format(step=13, number=9))
    assert "WARNING: Defaults" not in launch(killed)
    np.testing.assert_equal(Checkpoints(killed).restore(), Checkpoints(whole).restore())
    assert [len(read_metrics(run)) for run in (killed, whole)] == [16 + 3 + 1] * 2
    launch(tmp_path / "alone", 128 + signal.SIGTERM, devices=1, before=SIGNAL_AT_STEP.format(step=8, number=15))
    np.testing.assert_allclose(losses_in(tmp_path / "alone"), losses_in(whole)[:8], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [None, ["tree", "background"], ["tree|bush", "giraffe"]])
def test_predict_and_logits_fn_agree_for_any_class_list(guided, classes):
    segmenter = Segmenter.load(guided[0])
    logits = jax.jit(segmenter.logits_fn(classes))(PHOTO)
    (result,) = segmenter.predict(PHOTO, classes, probabilities=True)
    np.testing.assert_allclose(result.probabilities, jax.nn.softmax(logits), atol=1e-4)
    outputs = segmenter.outputs_fn(classes)(helpers.noise(50, 75))  # CLIP sees it at a short side of 32 px
    assert (outputs.logits.shape[:2], outputs.patches.shape[1:3]) == ((50, 75), (4, 6))
    (large,) = segmenter.predict(helpers.noise(70, 90), classes, photo_scale=1, refine=True)
    assert large.labels.shape == (70, 90)


@pytest.mark.slow
def test_an_export_names_its_guide_and_takes_no_other(guided, zegot, tmp_path):
    assert zegot("export", "--workdir", guided[0], "--output", tmp_path / "export")[0] == 0
    card = (tmp_path / "export" / "README.md").read_text()
    source = json.loads((guided[0] / "config.json").read_text())["model"]["guide"]
    assert ("dinov2-tiny" in card, "--guide GUIDE" in card, source in card) == (True, True, False)
    assert "have not been scored" not in card
    moved = Segmenter.load(tmp_path / "export", guide=shutil.copytree(source, tmp_path / "moved"))
    np.testing.assert_array_equal(moved.predict(PHOTO)[0].labels, Segmenter.load(guided[0]).predict(PHOTO)[0].labels)
    for other in (write_guide(tmp_path / "other", seed=1), ""):
        with pytest.raises(ZegotError, match="were trained with the guide"):
            Segmenter.load(tmp_path / "export", guide=other)
