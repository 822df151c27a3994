import itertools
import json
import re
import shutil
import sys

import cv2
import numpy as np
import pytest
from PIL import Image

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax.classes import VOID, ClassList
from zegot_jax.studies.transplant import peer_recipe, probe, study
from zegot_jax.studies.transplant.outlines import side_by_side, tally
from zegot_jax.studies.transplant.photos import Photos


def test_settings_are_chosen_on_other_photos_than_are_reported(tmp_path):
    photos = Photos.read([helpers.write_data_set(tmp_path, (5, 16), ["background", "cat", "dog"])])
    tuning, report = (photos.chosen(3, tuning) for tuning in (True, False))
    assert (len(tuning.val), sorted([*tuning.val, *report.val])) == (6, sorted(photos.val))
    assert (report.train, report.spare) == (photos.train[:3], photos.train[3:])
    assert photos.coded().names == ("background", "type b", "type c")


def test_boundary_iou_counts_what_erosion_takes_off_each_mask():
    """As the authors' program does it, with OpenCV."""
    rng = np.random.default_rng(0)
    truth, found = (
        np.kron(helpers.blocks(rng, values, 40, 50), np.ones((3, 3), int)) for values in ([-1, 0, 1], [0, 1])
    )

    def rim(mask):
        padded = cv2.copyMakeBorder(mask.astype(np.uint8), 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
        eroded = cv2.erode(padded, np.ones((3, 3), np.uint8), iterations=round(0.02 * np.hypot(*mask.shape)))
        return mask & (eroded[1:-1, 1:-1] == 0)

    rims = [(rim(truth == label), rim((found == label) & (truth >= 0))) for label in (0, 1)]
    expected = np.mean([100 * (one & other).sum() / (one | other).sum() for one, other in rims])
    rows = {"found": {"a": tally(truth, found, 2)}, "true": {"a": tally(truth, truth, 2)}}
    table = side_by_side(rows, ClassList.of(["cat", "dog"]), [])
    assert [row[3].value for row in table.rows] == pytest.approx([expected, 100])
    assert table.rows[1][4].value == pytest.approx(100 - expected)


def test_the_frames_of_one_clip_give_a_peer_no_interval():
    rng, classes = np.random.default_rng(0), ClassList.of(["cat", "dog"])
    frames = {str(index): tally(*rng.integers(2, size=(2, 8, 8)), 2) for index in range(10)}
    apart, together = (side_by_side({"peer": frames}, classes, groups).rows[0][1] for groups in ([], [list(frames)]))
    assert (apart.interval[0] < apart.value < apart.interval[1], together.interval) == (True, None)


def test_a_peers_crop_has_the_features_pixels_and_labels_of_one_place():
    labels = helpers.blocks(np.random.default_rng(0), [VOID, 0, 1, 2], 20, 30).repeat(8, 0).repeat(8, 1)
    photo = Image.fromarray(np.uint8(60 * (labels + 1))).convert("RGB")
    encode = peer_recipe.Encoder(lambda pixels: pixels[:, 4::8, 4::8, None], patch_size=8, side=160)
    for batch in itertools.islice(peer_recipe.batches([encode(photo, labels)], "Cropping"), 3):
        shades = 60 * (batch.labels[:, 2::4, 2::4] + 1)
        assert shades.shape == (8, 16, 16)
        np.testing.assert_array_equal(batch.features[..., 0, 0], shades)
        np.testing.assert_array_equal(batch.pixels[:, 8::16, 8::16, 0], shades)


@pytest.mark.parametrize(("offset", "scale", "standardise"), [(0, 1, False), (0.05, 0.001, True)])
def test_the_linear_layer_learns_the_classes_from_the_last_layer(monkeypatch, offset, scale, standardise):
    monkeypatch.setattr(peer_recipe, "STEPS", 60)
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(3, 32))

    def photo():
        labels = rng.integers(3, size=(6, 8))
        layers = np.stack([np.zeros((6, 8, 32)), directions[labels] + rng.normal(0, 0.3, (6, 8, 32))], 2)
        cells = labels.repeat(4, 0).repeat(4, 1)
        return peer_recipe.Encoded(np.float16(offset + scale * layers), np.zeros((96, 128, 3), np.uint8), cells)

    head, other = probe.train([photo() for _ in range(4)], 3, standardise), photo()
    np.testing.assert_array_equal(head(other).argmax(-1), other.labels[::4, ::4])


def test_the_linear_layer_has_the_loss_that_pytorch_gives_the_detail_head():
    torch = pytest.importorskip("torch")
    from zegot_jax.studies.transplant import detail_head

    rng = np.random.default_rng(0)
    logits, labels = rng.normal(size=(2, 5, 6, 4)).astype(np.float32), rng.choice([VOID, 0, 1, 3], (2, 5, 6))
    expected = detail_head._cross_entropy_and_dice(torch.tensor(logits).permute(0, 3, 1, 2), torch.tensor(labels))
    assert probe._cross_entropy_and_dice(logits, labels) == pytest.approx(expected.item(), rel=1e-5)
    assert probe._cross_entropy_and_dice(logits, np.full_like(labels, VOID)) == 0


@pytest.mark.slow
def test_both_flags_give_one_linear_layer_and_the_peers_learn_colours(zegot, clip_folder, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(study, "write_clip", lambda folder: shutil.copytree(clip_folder, folder))
    monkeypatch.setattr(peer_recipe, "STEPS", 100)
    root = helpers.write_data_set(tmp_path / "data", (6, 10), ["background", "cat", "dog"])
    changes = {"model.guide": write_guide(tmp_path / "guide"), "data.crop_size": 32, "data.views": 1, "total_steps": 0}

    def scores_with(*flags):
        """Each row's mIoU, and the two ends of its interval."""
        status, output = zegot("transplant", root, *flags, *helpers.flags(changes), "--workdir", tmp_path / "study")
        assert status == 0
        rows = re.findall(r"\| (photos.*?|.*? px) \| ([\d.]+) \[([\d.]+), ([\d.]+)\]", output)
        return {title: list(map(float, figures)) for title, *figures in rows}

    scores = scores_with("--peers", 40)
    assert list(scores) == ["photos", "photos, refined", "A linear layer at 40 px", "The detail head at 40 px"]
    (result,) = (json.loads(file.read_text()) for file in tmp_path.rglob("eval.json"))
    assert scores["photos"] == pytest.approx([result["miou"], *result["intervals"]["miou"]], abs=0.06)
    assert scores["The detail head at 40 px"][0] > 80

    monkeypatch.setitem(sys.modules, "torch", None)  # `--probe` must not need it
    probes = scores_with("--probe", 40)
    assert list(probes) == ["A linear layer on the stand-in at 32 px", "A linear layer on guide at 40 px"]
    assert probes["A linear layer on guide at 40 px"] == scores["A linear layer at 40 px"]


def test_peers_without_a_guide_are_refused_before_training(zegot, clip_folder, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(study, "write_clip", lambda folder: shutil.copytree(clip_folder, folder))
    root = helpers.write_data_set(tmp_path / "data", (2, 2), ["background", "cat"])
    status, output = zegot("transplant", root, "--peers", 40, "--config.model.guide=", "--workdir", tmp_path / "study")
    assert (status, "learn from the guide's features" in output) == (2, True)
    assert not list(tmp_path.rglob("seed_0"))


@pytest.mark.slow
def test_a_short_run_on_real_photos_with_the_real_towers_learns(samples, tmp_path, monkeypatch):
    """The only test in which a real tower meets a real photo."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    changes = {"data.views": 1, "model.guide_size": 224, "total_steps": 60, "optimizer.learning_rate": 0.003}
    command = ["transplant", samples / "real-photos" / "camvid", "--train-photos", 12, "--tuning"]
    output = helpers.finish(helpers.launch(*command, *helpers.flags(changes), "--workdir", tmp_path, devices=1))
    assert re.search(r"\| Full \| \d", output)
    (result,) = tmp_path.rglob("eval.json")
    scores = {name.lower(): score for name, score in json.loads(result.read_text())["per_class"].items()}
    assert min(scores["road"], scores["sky"]) > 60
    assert result.with_name("samples.png").exists()
