import dataclasses
import types

import numpy as np
import pytest

from tests.helpers import configured
from zegot_jax.data.classes import VOID, ClassList
from zegot_jax.data.storage.prepared import Example
from zegot_jax.training.additions.best_weights import after_check
from zegot_jax.training.additions.held_out import HeldOut
from zegot_jax.training.step import TrainState

CONFIG = configured("photos", {"total_steps": 80, "training.held_out": 0.25})
NEVER = 10**9


def data_of(masks, classes):
    split = [Example("", np.int16(mask), np.int16(mask)) for mask in masks]  # a photo is its own mask
    pixels = np.bincount(1 + np.ravel(masks), minlength=1 + len(classes)).tolist()
    return types.SimpleNamespace(split=lambda _: split, pixels={"train": pixels}, classes=classes)


def test_no_photo_is_held_out_that_a_class_depends_on_or_that_has_no_labels():
    rare, empty, usual = [[0, 2]], [[VOID, VOID]], [[0, 1]]
    data = data_of([rare, empty, usual, rare, *[usual] * 20], ClassList.of(["background", "cat", "dog"]))
    assert HeldOut.of(CONFIG, data, NEVER) == HeldOut((2, 4, 5, 6, 7, 8), (20, 30, 40, 50, 60))
    assert HeldOut.of(CONFIG, data, 32).checks == (50, 60)
    assert HeldOut.of(CONFIG, data_of([usual] * 16, data.classes), NEVER) == HeldOut()


def test_the_score_reads_no_label_that_training_lacks():
    classes = ClassList.of(["background", "cat", "dog", "zebra"], ["dog", "zebra"])
    classes = dataclasses.replace(classes, undrawn=("zebra",))
    data = data_of([[[0, 0, 0, 1, 1, 2, 3]]], classes)
    predicted = types.SimpleNamespace(labels=np.array([[0, 3, 1, 1, 1, 1, 0]]))
    pipeline = types.SimpleNamespace(stream=lambda *_: [predicted])
    # The dog is hidden, and the zebra lies in the background: 3 of 4 for that, and 2 of 3 for the cat.
    assert HeldOut((0,)).miou(pipeline, CONFIG, data, classes) == pytest.approx(100 * (3 / 4 + 2 / 3) / 2)


@pytest.mark.parametrize(
    ("scores", "kept"), [((50, 60, 57), 60), ((50, 60, 59), 59), ((60, 58.5, 57), 60), ((50, 40, 70), 70)]
)
def test_the_run_returns_to_earlier_weights_only_at_the_end_and_for_a_clear_lead(tmp_path, scores, kept):
    assessor = types.SimpleNamespace(held_out_miou=lambda params: float(params["score"]))
    folder = types.SimpleNamespace(path=tmp_path, log_once=lambda *_: None)
    found = []
    for step, score in enumerate(scores, 1):
        state = TrainState(step, {"score": np.array(score, np.float32)}, *[None] * 5)
        for _ in range(2):  # as if it had resumed at this step
            found.append(after_check(state, HeldOut((0,), (1, 2, 3)), assessor, folder).params["score"])
    assert found == np.repeat([*scores[:2], kept], 2).tolist()
