import json
import re

import pytest

from tests import helpers
from zegot_jax.studies.transplant.photos import Photos


def test_settings_are_chosen_on_other_photos_than_are_reported(tmp_path):
    photos = Photos.read([helpers.write_data_set(tmp_path, (5, 16), ["background", "cat", "dog"])])
    tuning, report = (photos.chosen(3, tuning) for tuning in (True, False))
    assert (len(tuning.val), sorted([*tuning.val, *report.val])) == (6, sorted(photos.val))
    assert (report.train, report.spare) == (photos.train[:3], photos.train[3:])
    assert photos.coded().names == ("background", "type b", "type c")


@pytest.mark.slow
def test_a_short_run_on_real_photos_with_the_real_towers_learns(samples, tmp_path, monkeypatch):
    """The only test in which a real tower meets a real photo."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    changes = {"data.views": 1, "total_steps": 60, "optimizer.learning_rate": 0.003}
    command = ["transplant", samples / "real-photos" / "camvid", "--train-photos", 12, "--tuning"]
    output = helpers.finish(helpers.launch(*command, *helpers.flags(changes), "--workdir", tmp_path, devices=1))
    assert re.search(r"\| Full \| \d", output)
    (result,) = tmp_path.rglob("eval.json")
    scores = {name.lower(): score for name, score in json.loads(result.read_text())["per_class"].items()}
    assert min(scores["road"], scores["sky"]) > 60
    assert result.with_name("samples.png").exists()
