"""The training step against the NumPy transcription, and against itself on other divisions of the batch."""

import functools

import jax
import numpy as np
import pytest

from tests import helpers, oracle
from tests.training.stepping import CLASSES, LABELS, PIXELS, SEEN, UNSEEN, Stepper, assert_same_step, shaken
from zegot_jax.classes import HIDDEN, VOID
from zegot_jax.model.prompts import stock_text
from zegot_jax.model.settings import ModelSettings
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.state.arrays import to_arrays
from zegot_jax.training import parallel

# None is at its default, so a setting that the step ignored would show. No plan can reach that tolerance.
UNUSUAL = {
    **{"mpot.layers": 3, "mpot.epsilon": 0.08, "mpot.tolerance": 1e-12, "mpot.max_iterations": 2},
    **{"loss.cross_entropy": 2.0, "loss.focal": 7.0, "loss.dice": 3.0, "loss.text_drift": 4.0},
    **{"optimizer.weight_decay": 0.5, "optimizer.decoder_rate_factor": 2.0},
    **{"optimizer.text_rate_factor": 0.1, "optimizer.text_pull": 30.0},
}


@pytest.fixture(scope="module")
def unusual(config):
    return overridden(config, UNUSUAL)


@pytest.fixture(scope="module")
def one(unusual, clip):
    return Stepper(unusual, clip, 1)


def expected_loss(clip, params, teacher, labels=LABELS):
    scale = np.exp(clip.params["logit_scale"]) / 4
    forward = functools.partial(
        oracle.forward, clip, names=CLASSES.texts, mpot_layers=3, epsilon=0.08, logit_scale=scale
    )
    aligned, decoded = zip(*(forward(params, image=image) for image in PIXELS), strict=True)
    if teacher is not None:
        guesses = [UNSEEN[forward(teacher, image=image)[0][..., UNSEEN].argmax(-1)] for image in PIXELS]
        labels = np.where(labels == HIDDEN, guesses, labels)
    active = SEEN if teacher is None else list(range(5))
    aligned = [oracle.centred(logits, active) for logits in aligned]
    stock = np.asarray(stock_text(clip, ModelSettings(), CLASSES.texts))
    drift = np.mean([oracle.text_drift(clip, params, CLASSES.texts, image, stock) for image in PIXELS])
    return sum(oracle.loss(branch, labels, active, weights=(2, 7, 3)) for branch in (aligned, decoded)) + 4 * drift


@pytest.mark.accelerator
def test_the_loss_of_each_phase_equals_numpy(one, clip):
    teacher, student = one.start.params, shaken(one.start.params, 1)
    assert one(one.start, 1)[1]["loss"] == pytest.approx(expected_loss(clip, teacher, None), rel=2e-5)
    frozen, metrics = one(one.start, 2)
    assert metrics["loss"] == pytest.approx(expected_loss(clip, teacher, teacher), rel=2e-5)
    later = frozen._replace(params=student)
    with_frozen, with_live = expected_loss(clip, student, teacher), expected_loss(clip, student, student)
    assert abs(with_frozen - with_live) > 1e-3 * with_live
    assert one(later, 5)[1]["loss"] == pytest.approx(with_frozen, rel=2e-5)
    assert one(later, 6)[1]["loss"] == pytest.approx(with_live, rel=2e-5)


@pytest.mark.accelerator
def test_the_gradient_equals_finite_differences_of_numpy(one, clip):
    state, params = one(one.start, 0)[0], one.start.params
    for part in ("context", "alignment", "decoder"):
        found, differences = helpers.slope_along_gradient(state, params, part, lambda p: expected_loss(clip, p, None))
        assert differences == pytest.approx(found, rel=1e-3)


def test_every_trained_weight_moves(one):
    stored = one.initial
    for _ in range(3):
        stored, _ = one(stored)
    before = to_arrays(one.initial.params)
    assert [name for name, array in to_arrays(stored.params).items() if (array == before[name]).all()] == []
    assert {"context", "head.alignment.kernel", "head.decoder.pyramid.classifier.kernel"} < set(before)


@pytest.mark.accelerator
def test_three_updates_equal_adamw_with_its_schedule_and_the_pull_in_numpy(one):
    state, anchor = one.start, to_arrays(one.initial.params)
    weights = {name: np.float64(weight) for name, weight in to_arrays(state.params).items()}
    first, second = dict.fromkeys(weights, 0.0), dict.fromkeys(weights, 0.0)
    for count in (1, 2, 3):
        state, metrics = one(state)
        rate = min(1, count / 2) * (1e-6 + (0.002 - 1e-6) * (1 - (count - 1) / 10) ** 0.9)
        assert metrics["learning_rate"] == pytest.approx(rate, rel=1e-5)
        for name, moment in to_arrays(helpers.first_moment(state)).items():
            gradient, weight = (moment - 0.9 * first[name]) / 0.1, weights[name]
            first[name], second[name] = np.float64(moment), 0.999 * second[name] + 0.001 * gradient**2
            update = first[name] / (1 - 0.9**count) / (np.sqrt(second[name] / (1 - 0.999**count)) + 1e-8)
            update += 0.5 * weight * (weight.ndim > 1)
            update = 2 * update if "decoder" in name else 0.1 * (update + 30 * (weight - anchor[name]))
            weights[name] = weight - rate * update
    for name, weight in to_arrays(state.params).items():
        np.testing.assert_allclose(weight, weights[name], atol=2e-6, err_msg=name)


def test_plans_that_miss_the_tolerance_are_counted_over_the_whole_run(one):
    state, metrics = one(one.start._replace(unconverged_plans=np.float32(7)))
    assert state.unconverged_plans == metrics["unconverged_plans"] == 7 + 4 * 3 * 5  # images, layers, classes


def test_two_devices_with_accumulation_equal_the_plain_step(one, unusual, clip):
    divided = Stepper(overridden(unusual, {"accumulation_steps": 2}), clip, 2)
    on_one_device = np.where(np.arange(4)[:, None, None] == 0, LABELS, VOID).astype(np.int16)
    for index, labels in ((0, LABELS), (2, LABELS), (0, on_one_device)):
        assert_same_step(divided(one.start, index, labels), one(one.start, index, labels))


def test_dropout_differs_by_image_and_by_step_but_not_by_device_count(one):
    def keys(step, count):
        draw = jax.pmap(lambda step: jax.random.key_data(one.trainer._dropout_keys(step, 4 // count)), parallel.AXIS)
        return list(map(tuple, np.reshape(draw(np.full(count, step)), (4, -1)).tolist()))

    assert keys(0, 2) == keys(0, 1)
    assert len({*keys(0, 2), *keys(1, 2)}) == 8


@pytest.mark.slow
def test_the_step_in_its_forms_for_an_accelerator_equals_the_step_on_a_cpu(one, unusual, clip, request):
    expected = one(one.start, 3)
    request.getfixturevalue("accelerator_forms")
    assert_same_step(Stepper(unusual, clip, 1)(one.start, 3), expected)


def test_a_batch_with_no_labelled_pixel_has_only_the_drift_as_its_loss(one):
    state, metrics = one(one.start, 0, np.where(LABELS == HIDDEN, HIDDEN, VOID).astype(np.int16))
    assert metrics["loss"] == metrics["text_drift"] > 0
    moments = to_arrays(helpers.first_moment(state))
    assert {"decoder" in name for name, moment in moments.items() if moment.any()} == {False}
