"""Finding undrawn classes: the rules on a scene made by hand, and then whole runs."""

import json
import signal

import jax
import numpy as np
import pytest
from PIL import Image

import zegot_jax
from tests import helpers
from tests.training.additions.undrawn_trials import write_export
from tests.training.processes import SIGNAL_AT_STEP, losses_in
from zegot_jax.classes import UNDRAWN, UNLABELLED, UNSURE, VOID, ClassList, Role
from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.model.settings import ModelSettings
from zegot_jax.model.zegot import Outputs, ZegOT
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.training.additions.search import Search, guess_labels
from zegot_jax.training.teacher_inputs import TeacherInputs

CLASSES = ClassList.of(["background", "cat", "zebra"]).with_roles({"zebra": Role.UNDRAWN})
CLASSES = CLASSES.with_wordings([("background",), ("cat",), ("zebra", "striped horse")])
# Drawn patches had cosines of 0.2 and 0.4, so the threshold is 0.3 - 1.28 × 0.1.
SEEN_SO_FAR = {"cosine_count": 2.0, "cosine_sum": 0.6, "cosine_squares": 0.2}


def narrowed(clip, monkeypatch, self_training, cosines, logits, labels, strict=False, classes=CLASSES):
    """Given each photo's cosines with the four wordings, for one patch or for 2 × 2, and the teacher's logits."""
    monkeypatch.setattr(Search, "_teachers_logits", lambda *_: jax.numpy.float32(logits)[..., None, None])
    pixels, side = np.zeros((len(labels), 8, 8, 3), np.uint8), 1 if np.ndim(cosines) == 2 else 2
    features = ImageFeatures(np.float32(cosines).reshape(-1, 1, side, side, 4), None, pixels=pixels)
    inputs = TeacherInputs(clip.params, np.eye(4), features, Outputs(*[None] * 6))
    search = Search(ZegOT(clip, ModelSettings()), classes, False, strict)
    return jax.jit(search.narrow)(self_training, {}, SEEN_SO_FAR, inputs, np.int32(labels))


def test_candidates_are_left_out_and_then_settled_by_the_frozen_teacher(clip, monkeypatch):
    below, above = [0.9, 0.9, 0.171, 0], [0, 0, 0, 0.173]
    cases = [  # cosines, the teacher's logits, the label before self-training, and the label in it
        (below, [0, 0, -0.1], 0, 0),
        (below, [0, 0, 0.1], 0, UNDRAWN),
        (above, [0, 0, -1.09], UNSURE, UNDRAWN),
        (above, [0, 9, -1.11], UNSURE, 0),
    ]
    cosines, logits, *expected = zip(*cases, strict=True)
    for self_training in (False, True):
        labels, _ = narrowed(clip, monkeypatch, self_training, cosines, logits, np.full((4, 8, 8), UNDRAWN))
        assert labels[:, 4, 4].tolist() == list(expected[self_training])


def test_the_rim_of_a_drawn_object_stays_background_and_drawn_patches_set_the_threshold(clip, monkeypatch):
    row = [VOID, UNDRAWN, UNDRAWN, UNDRAWN, 1, UNDRAWN, UNDRAWN, UNLABELLED]
    rows = np.tile([[row], [[UNDRAWN] * 7 + [1]]], (1, 8, 1))
    cosines, logits = [[0, 0.5, 0.9, 0]] * 2, [[0, 1, 2], [0, 2, 1]]
    labels, moments = narrowed(clip, monkeypatch, False, cosines, logits, rows)
    assert labels[:, 0].tolist() == [[VOID, 0, 0, 0, 1, 0, 0, UNLABELLED], [UNSURE] * 4 + [0, 0, 0, 1]]
    assert moments == {"cosine_count": 1, "cosine_sum": 0.5, "cosine_squares": 0.25}
    labels, _ = narrowed(clip, monkeypatch, True, cosines, logits, rows)
    assert labels[:, 0].tolist() == [row, [UNDRAWN] * 4 + [0, 0, 0, 1]]


def test_a_strict_search_wants_a_name_among_the_best_and_spares_what_touches_a_drawn_object(clip, monkeypatch):
    assert np.exp(clip.params["logit_scale"]) == pytest.approx(100, rel=0.03)  # so a name may trail by about 0.02
    cases = [  # cosines, the teacher's logits, the label before self-training, and the label in it
        ([0.9, 0, 0.879, 0], [0, 0, 9], 0, 0),
        ([0, 0.9, 0, 0.879], [0, 0, 9], 0, 0),
        ([0.9, 0, 0.881, 0], [0, 0, 9], UNSURE, UNDRAWN),
        ([0.9, 0, 0.881, 0], [9, 0, 0], UNSURE, 0),
        ([0, 0, 0.171, 0], [0, 0, 9], 0, 0),
    ]
    cosines, logits, *expected = zip(*cases, strict=True)
    rows = np.tile([UNDRAWN] * 7 + [1], (len(cases), 8, 1))
    for self_training in (False, True):
        labels, _ = narrowed(clip, monkeypatch, self_training, cosines, logits, rows, strict=True)
        assert labels[:, 4, 0].tolist() == labels[:, 4, 6].tolist() == list(expected[self_training])


def test_a_strict_search_finds_a_class_only_in_a_crop_with_a_typical_match_of_its_own_name(clip, monkeypatch):
    classes = ClassList.of(["background", "cat", "zebra", "yak"])
    classes = classes.with_roles({"zebra": Role.UNDRAWN, "yak": Role.UNDRAWN})
    weak, likes_zebra, likes_yak = [0, 0, 0.2, 0.2], [0, 0, 2, 1], [0, 0, 1, 2]
    cases = [  # the cosines of the last patch, the teacher's logits, and the label of the first patch
        ([0, 0, 0.299, 0], likes_zebra, 0),
        ([0, 0, 0.301, 0], likes_zebra, UNDRAWN),
        ([0, 0, 0.301, 0], likes_yak, 0),
        ([0, 0, 0, 0.301], likes_yak, UNDRAWN),
    ]
    last, logits, expected = zip(*cases, strict=True)
    cosines = [[[weak, weak], [weak, own]] for own in last]
    labels, _ = narrowed(clip, monkeypatch, True, cosines, logits, np.full((4, 8, 8), UNDRAWN), True, classes)
    assert labels[:, 0, 0].tolist() == list(expected)


def test_a_guess_takes_its_class_from_clip_too_and_its_outline_from_the_photo():
    photo = np.zeros((32, 32, 3), np.uint8)
    photo[:, 19:] = 200
    # The model puts the edge at column 16, and leans to class 1. CLIP is surer of 2, and of a background everywhere.
    logits = np.float32([[0, 0], [-3, 3], [-3.5, 2.5]])[:, None]
    clip_logits = np.float32([50, 20, 22])[:, None, None]
    guess = jax.jit(guess_labels, static_argnums=3)
    np.testing.assert_array_equal(guess(logits, clip_logits, photo, 0), np.tile([0] * 19 + [2] * 13, (32, 1)))


@pytest.fixture(scope="module")
def searching(settings, tmp_path_factory):
    """Drawn and unlisted unseen classes, extra photos, a frozen teacher, the paper's decoder and no background."""
    extra = tmp_path_factory.mktemp("extra")
    for seed in range(4):
        Image.fromarray(helpers.noise(40, 48, seed)).save(extra / f"{seed}.jpg")
    changes = {"data.unseen": "sky, zebra|striped horse", "data.extra_photos": str(extra), "baseline_photos": 0}
    return helpers.flags(settings | changes | {"checkpoint_every": 1, "data.workers": 0})


@pytest.mark.slow
def test_a_search_resumes_exactly_in_each_stage_and_two_devices_agree_with_one(searching, tmp_path, caplog):
    def launch(name, status=0, **options):
        process = helpers.launch("train", "--config", "custom", *searching, "--workdir", tmp_path / name, **options)
        return helpers.finish(process, status)

    output = launch("whole")
    for said in ("looks for zebra", "4 photos with no labels", "zebra not scored", "% of the pixels"):
        assert said in " ".join(output.split())
    assert "no masks of zebra, so not scored" in output
    assert "MPOT branch alone" not in output
    assert (tmp_path / "whole" / "found.png").exists()
    for step in (3, 7):
        launch("killed", -signal.SIGKILL, before=SIGNAL_AT_STEP.format(step=step, number=9))
    launch("killed")
    np.testing.assert_equal(*(Checkpoints(tmp_path / name).restore() for name in ("killed", "whole")))
    launch("alone", 128 + signal.SIGTERM, devices=1, before=SIGNAL_AT_STEP.format(step=8, number=15))
    np.testing.assert_allclose(losses_in(tmp_path / "alone"), losses_in(tmp_path / "whole")[:8], rtol=1e-3)

    segmenter, photo = zegot_jax.Segmenter.load(tmp_path / "whole"), helpers.noise(32, 32)
    assert segmenter.classes == [*helpers.CLASSES, "zebra"]
    helpers.assert_labels_lead(segmenter.predict(photo)[0].labels, segmenter.logits_fn()(photo))
    assert "tied to the classes" not in caplog.text


@pytest.mark.slow
def test_a_new_custom_run_starts_from_its_clips_best_and_shows_what_clip_alone_gives(zegot, settings, tmp_path, caplog):
    changes = {key: value for key, value in settings.items() if key not in ("model.readout", "model.decoder")}
    command = ["train", "--config", "custom", *helpers.flags(changes | {"total_steps": 2}), "--workdir", tmp_path]
    status, output = zegot(*command)
    stored, result = (json.loads((tmp_path / name).read_text()) for name in ("config.json", "eval.json"))
    assert (status, stored["model"]["readout"], stored["model"]["decoder"]) == (0, "naclip", "shared")
    assert "predict --clip  untrained  trained" in output
    alone = zegot_jax.evaluate(
        zegot_jax.Segmenter.from_clip(settings["clip.source"]), helpers.configured("custom", changes)
    )
    assert result["gain"]["clip"].items() <= alone.items()
    assert zegot(*command)[0] == 0
    assert "Defaults have changed" not in caplog.text


@pytest.mark.slow
def test_undrawn_collage_items_are_found_and_an_absent_name_is_not(tmp_path):
    unseen = ("sandal", "zebra", "dress")
    root = write_export(tmp_path / "data", {"train": 300, "val": 40}, unseen, ("coat", "bag"), absent=("sandal",))
    changes = {"data.name": "custom", "data.root": str(root), "data.unseen": unseen}
    config = helpers.configured("demo", changes | {"total_steps": 150, "baseline_photos": 0})
    scores = zegot_jax.train(config, tmp_path / "run")
    assert scores["per_class"]["dress"] > 35
    assert scores["found"]["classes"]["zebra"]["share"] < 1 < scores["found"]["classes"]["dress"]["share"]
    assert scores["not_scored"] == ["sandal", "zebra"]
