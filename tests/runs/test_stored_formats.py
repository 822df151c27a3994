"""What a release stored must open, score and resume the same in every later release."""

import json
import runpy
import shutil

import numpy as np
import pytest

from tests.helpers import ROOT
from zegot_jax import Segmenter
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.state.logs import read_metrics

FIXTURES = ROOT / "tests" / "fixtures"
OTHERS = ("v1", "v2", "v2_otseg", "v3", "v4", "v5", "v6")


@pytest.fixture(params=["v5_head", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)])
def original(request):
    return FIXTURES / request.param


@pytest.fixture
def stored(original, tmp_path):
    shutil.copytree(FIXTURES / "v1" / "prepared", tmp_path / "prepared")
    return shutil.copytree(original, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("folder", ["run", pytest.param("export", marks=pytest.mark.slow)])
def test_it_opens_and_scores_the_same(zegot, original, stored, folder):
    config = json.loads((original / "run" / "config.json").read_text())
    data = [f"--config.data.root={config['data']['root']}", f"--config.data.tfds_dir={stored / 'prepared'}"]
    guide = stored / "guide" if config["model"].get("guide") else None
    data += ["--guide", guide] if guide else []
    assert zegot("evaluate", "--workdir", stored / folder, *data, "--json", stored / "now.json")[0] == 0
    now, then = (json.loads(path.read_text()) for path in (stored / "now.json", original / "run" / "eval.json"))
    assert now["pixels"] == then["pixels"]
    assert now["per_class"] == pytest.approx(then["per_class"], abs=0.3)  # a pixel may flip on another processor
    segmenter = Segmenter.load(stored / folder, guide=guide)
    (result,) = segmenter.predict(FIXTURES / "v1" / "photo.png", probabilities=True)
    np.testing.assert_allclose(result.probabilities[::8, ::8], np.load(original / "probabilities.npy"), atol=1e-4)


@pytest.mark.slow
def test_the_run_resumes_as_it_did(zegot, original, stored):
    shutil.rmtree(stored / "run" / "checkpoints" / "12")
    changes = ["--config.data.tfds_dir", stored / "prepared", "--workdir", stored / "run"]
    assert zegot("train", "--config", original / "config.py", *changes)[0] == 0
    now, then = (
        [line["loss"] for line in read_metrics(run) if "loss" in line] for run in (stored / "run", original / "run")
    )
    assert now[:4] == then[:4]
    np.testing.assert_allclose(now, then, rtol=1e-3)


def test_weights_from_a_users_own_loop_open_with_their_matching():
    folder = FIXTURES / "v6"
    assert RunRecord.read(folder / "saved").trained_elsewhere
    segmenter = Segmenter.load(folder / "saved", matching=runpy.run_path(str(folder / "config.py"))["softmax"])
    (result,) = segmenter.predict(FIXTURES / "v1" / "photo.png", probabilities=True)
    np.testing.assert_allclose(result.probabilities[::8, ::8], np.load(folder / "saved_probabilities.npy"), atol=1e-4)
