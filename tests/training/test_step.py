"""The training step against the NumPy transcription, and against itself on other divisions of the batch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests import helpers, oracle
from tests.training.stepping import CLASSES, LABELS, PIXELS, SEEN, UNSEEN, Stepper, shaken
from zegot_jax.data.classes import HIDDEN, VOID
from zegot_jax.runs.arrays import to_arrays
from zegot_jax.runs.config import overridden
from zegot_jax.training import losses
from zegot_jax.training.optimizer import OptimizerSettings, make_optimizer, text_weights


@pytest.fixture(scope="module")
def one(config, clip):
    return Stepper(config, clip, 1)


def expected_loss(clip, params, teacher, labels=LABELS):
    scale = np.exp(clip.params["logit_scale"]) / 4
    forward = functools.partial(oracle.forward, clip, names=CLASSES.texts, mpot_layers=2, logit_scale=scale)
    aligned, decoded = zip(*(forward(params, image=image) for image in PIXELS), strict=True)
    if teacher is not None:
        guesses = [UNSEEN[forward(teacher, image=image)[0][..., UNSEEN].argmax(-1)] for image in PIXELS]
        labels = np.where(labels == HIDDEN, guesses, labels)
    active = SEEN if teacher is None else list(range(5))
    aligned = [oracle.centred(logits, active) for logits in aligned]
    return oracle.loss(aligned, labels, active) + oracle.loss(decoded, labels, active)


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


def test_the_gradient_equals_finite_differences_of_numpy(one, clip):
    state, params = one(one.start, 0)[0], one.start.params
    for part in ("context", "alignment", "decoder"):
        found, differences = helpers.slope_along_gradient(state, params, part, lambda p: expected_loss(clip, p, None))
        assert differences == pytest.approx(found, rel=1e-3)


def test_clip_keeps_every_bit_and_all_else_moves(one, clip):
    stored, original = one.initial, jax.tree.map(np.array, clip.params)
    for _ in range(3):
        stored, _ = one(stored)
    for name, array in to_arrays(one.frozen.clip).items():
        assert array.tobytes() == to_arrays(original)[name].tobytes()
    before = to_arrays(one.initial.params)
    assert [name for name, array in to_arrays(stored.params).items() if (array == before[name]).all()] == []
    assert {"context", "head.alignment.kernel", "head.decoder.pyramid.classifier.kernel"} < set(before)


def test_the_optimizer_freezes_clip_even_when_given_a_gradient_for_it():
    params = {
        "clip": {"w": jnp.ones((2, 2))},
        "zegot": {"kernel": jnp.ones((2, 2)), "scale": jnp.ones(2), "decoder": {"bias": jnp.ones(2)}},
    }
    optimizer = make_optimizer(OptimizerSettings(10, 0.1, 0.0, 0, 0.9, 0.5, 3.0))
    updates, _ = optimizer.update(params, optimizer.init(params), params)
    assert not updates["clip"]["w"].any()
    np.testing.assert_allclose(updates["zegot"]["kernel"], -0.15, rtol=1e-4)
    np.testing.assert_allclose(updates["zegot"]["scale"], -0.1, rtol=1e-4)  # no decay on norms
    np.testing.assert_allclose(updates["zegot"]["decoder"]["bias"], -0.3, rtol=1e-4)


def test_the_prompts_and_q_learn_slowly_and_decay_towards_their_start():
    start = {"head": {"alignment": {"kernel": jnp.full((2, 2), 3.0)}, "matching": jnp.ones(2)}, "context": jnp.zeros(2)}
    params = {"clip": {}, "zegot": jax.tree.map(lambda weight: weight + 1, start)}
    settings = OptimizerSettings(10, 0.1, 0.0, 0, 0.9, 0.0, text_rate_factor=0.5, text_pull=4.0)
    optimizer = make_optimizer(settings, text_weights(start))
    updates = optimizer.update(jax.tree.map(jnp.ones_like, params), optimizer.init(params), params)[0]["zegot"]
    for update in (updates["context"], updates["head"]["alignment"]["kernel"]):
        np.testing.assert_allclose(update, -0.1 * 0.5 * (1 + 4), rtol=1e-4)
    np.testing.assert_allclose(updates["head"]["matching"], -0.1, rtol=1e-4)


def test_the_schedule_can_begin_again():
    rate = OptimizerSettings(200, 1.0, 0.0, 10, 1.0, 0.0, restart_at=0.5).rate
    np.testing.assert_allclose([rate(step) for step in (0, 50, 99, 100, 150)], [0.1, 0.5, 0.01, 0.1, 0.5], rtol=1e-5)
    rate = OptimizerSettings(200, 1.0, 0.0, 10, 1.0, 0.0, restart_at=0.5, decay_before_restart=False).rate
    np.testing.assert_allclose([rate(step) for step in (0, 50, 99, 100, 150)], [0.1, 0.75, 0.505, 0.1, 0.5], rtol=1e-5)


def test_the_learning_rate_warms_up_and_decays():
    rate = OptimizerSettings(20_000, 2e-4, 1e-6, 1500, 0.9, 0.01).rate
    expected = [2e-4 / 1500, 1.99e-4 * 0.5**0.9 + 1e-6, 1e-6]
    np.testing.assert_allclose([rate(0), rate(10_000), rate(20_000)], expected, rtol=1e-5)


@pytest.mark.parametrize(("count", "parts"), [(2, 1), (1, 4)])
@pytest.mark.slow
def test_more_devices_and_accumulation_equal_the_plain_step(one, config, clip, count, parts):
    other = Stepper(overridden(config, {"accumulation_steps": parts}), clip, count)
    for index in (0, 2):
        (expected, expected_metrics), (found, metrics) = one(one.start, index), other(one.start, index)
        for name, value in expected_metrics.items():
            assert metrics[name] == pytest.approx(value, rel=1e-4, abs=2e-6), name
        for name, gradient in to_arrays(helpers.first_moment(expected)).items():
            np.testing.assert_allclose(
                to_arrays(helpers.first_moment(found))[name], gradient, atol=2e-4 * np.abs(gradient).max()
            )


@pytest.mark.slow
def test_the_step_in_its_forms_for_an_accelerator_equals_the_step_on_a_cpu(one, config, clip, request):
    expected, expected_metrics = one(one.start, 3)
    request.getfixturevalue("accelerator_forms")
    found, metrics = Stepper(config, clip, 1)(one.start, 3)
    assert metrics.keys() == expected_metrics.keys()
    for name, value in expected_metrics.items():
        assert metrics[name] == pytest.approx(value, rel=1e-4, abs=2e-6), name
    for name, gradient in to_arrays(helpers.first_moment(expected)).items():
        np.testing.assert_allclose(
            to_arrays(helpers.first_moment(found))[name], gradient, atol=2e-4 * np.abs(gradient).max()
        )


def test_a_batch_with_no_labelled_pixel_has_loss_zero_and_no_gradient(one):
    _, metrics = one(one.start, 0, np.where(LABELS == HIDDEN, HIDDEN, VOID).astype(np.int16))
    assert (metrics["loss"], metrics["gradient_norm"]) == (0, 0)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("grid", "size"), [((3, 5), (42, 70)), ((6, 2), (51, 17)), ((1, 1), (8, 8))])
def test_both_forms_of_the_loss_and_its_gradient_equal_the_plain_ones_at_any_size(request, grid, size, whole):
    if whole:
        request.getfixturevalue("accelerator_forms")
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(0, 3, (2, 5, *grid)), rng.choice([*SEEN, VOID, HIDDEN], (2, *size))

    def plain(z):
        return oracle.loss([oracle.resize(np.moveaxis(image, 0, -1), *size) for image in z], labels, SEEN)

    @jax.jit
    @jax.value_and_grad
    def banded(z):
        truth = jnp.asarray(labels)
        terms, _ = losses.zegot_loss(z, truth, jnp.asarray(~CLASSES.is_unseen), losses.count_labelled(truth >= 0))
        return terms["cross_entropy"] + 20 * terms["focal"] + terms["dice"]

    value, gradient = banded(logits)
    assert value == pytest.approx(plain(logits), rel=1e-5)
    for step in 1e-5 * rng.normal(size=(3, *logits.shape)):
        assert (gradient * step).sum() == pytest.approx((plain(logits + step) - plain(logits - step)) / 2, rel=1e-3)
    assert all(np.isfinite(part).all() for part in banded(logits * 1e3))
