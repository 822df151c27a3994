"""Visual prompts, the Sinkhorn-attention decoder and OTSeg's loss, against float64 NumPy."""

import dataclasses
import functools
import json
import shutil

import jax
import numpy as np
import pytest
from scipy.special import expit

import zegot_jax
from tests import helpers, oracle
from tests.training.stepping import CLASSES, LABELS, PIXELS, SEEN, UNSEEN, Stepper, shaken
from zegot_jax.classes import HIDDEN
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.layers import dropout
from zegot_jax.model.decoders import DecoderInputs, attention
from zegot_jax.model.prompts import TEMPLATES
from zegot_jax.model.zegot import ZegOT, initial_key
from zegot_jax.runs.configs.loading import flatten, overridden
from zegot_jax.runs.configs.settings import model_settings
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.state.arrays import to_arrays
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.studies.ablation import ablate
from zegot_jax.studies.variants import load_variants

SMALL = {"model.num_prompts": 3, "model.visual_prompts": 2, "training.teacher": "live", "mpot.layers": 1}
SMALL["model.decoder"] = "attention"  # OTSeg's own, which the common settings replace
NO_DROPOUT = {"model.dropout": 0.0, "model.stochastic_depth": 0.0}


@pytest.fixture(scope="module")
def otseg(settings):
    return helpers.configured("otseg:custom", settings | SMALL)


@pytest.fixture(scope="module")
def stepper(otseg, clip):
    return Stepper(overridden(otseg, NO_DROPOUT), clip, 1)


def prompted_features(clip, visual, image):
    tower, heads = clip.params["vision_model"], clip.config.vision_config.num_attention_heads
    x = oracle.first_tokens(clip, image)
    for index, tokens in enumerate(oracle.dense(visual["projection"], visual["tokens"])):
        x = oracle.block(tower["encoder"]["layers"][str(index)], np.vstack([x[:1], tokens, x[1:]]), heads)
        x = np.delete(x, range(1, 1 + len(tokens)), 0)
    x = oracle.layer_norm({"scale": visual["norm_scale"], "bias": visual["norm_bias"]}, x)
    x = oracle.unit(oracle.dense(clip.params["visual_projection"], oracle.layer_norm(tower["post_layernorm"], x)))
    return x[1:], x[0]


def class_maps(p, queries, patches, drop=lambda x: x):
    """Ỹ and Y for one class."""

    def matched(queries, keys):
        scores = oracle.unit(queries) @ oracle.unit(keys).T
        plan = oracle.plan(scores, 0.05)
        return plan, (scores.size * plan * scores).sum(0)

    direct, maps = matched(queries, patches)[1], []
    for n in range(3):
        plan, layer_map = matched(oracle.dense(p[f"query_{n}"], queries), oracle.dense(p[f"key_{n}"], patches))
        maps.append(layer_map)
        if n < 2:
            read = oracle.dense(p[f"output_{n}"], drop(plan) @ oracle.dense(p[f"value_{n}"], patches))
            queries = oracle.layer_norm(p[f"attention_norm_{n}"], queries + drop(read))
            hidden = drop(np.maximum(oracle.dense(p[f"expand_{n}"], queries), 0))
            update = drop(oracle.dense(p[f"contract_{n}"], hidden))
            queries = oracle.layer_norm(p[f"feed_forward_norm_{n}"], queries + update)
    return direct, maps[2] * np.sqrt(expit(maps[0]) * expit(maps[1]))


@functools.cache
def typed(clip):
    sentences = [[template.format(name) for template in TEMPLATES[:3]] for name in CLASSES.texts]
    return np.array([[oracle.text_feature(clip, np.zeros((0, 32)), text) for text in row] for row in sentences])


def forward(clip, params, image):
    """Ỹ and Y, [2, H, W, K]."""
    (patches, pooled), text = prompted_features(clip, params["visual"], image), typed(clip)
    queries = oracle.dense(params["head"]["alignment"], np.concatenate([pooled * text, text], -1))
    maps = np.stack([class_maps(params["head"]["decoder"], own, patches) for own in queries], -1)
    return np.stack([oracle.resize(branch.reshape(4, 4, -1), 32, 32) for branch in maps])


def expected_loss(clip, params, self_training):
    total, pairs, active = 0, 0, range(5) if self_training else SEEN
    for image, labels in zip(PIXELS, LABELS, strict=True):
        branches = forward(clip, params, image)
        if self_training:
            labels = np.where(labels == HIDDEN, UNSEEN[branches.mean(0)[..., UNSEEN].argmax(-1)], labels)
        for k in active:
            y = labels == k
            pairs += y.any()
            for p in expit(branches[..., k]):
                total -= 100 * np.where(y, 0.25 * (1 - p) ** 2 * np.log(p), 0.75 * p**2 * np.log(1 - p)).mean()
                total += y.any() * (1 - (2 * (p * y).sum() + 1) / (p.sum() + y.sum() + 1))
    return total / pairs


@pytest.mark.slow
def test_both_phases_losses_and_the_gradient_equal_numpy(stepper, clip):
    params = stepper.start.params
    assert stepper(stepper.start, 5)[1]["loss"] == pytest.approx(expected_loss(clip, params, True), rel=5e-5)
    state, metrics = stepper(stepper.start, 0)
    assert metrics["loss"] == pytest.approx(expected_loss(clip, params, False), rel=5e-5)
    for part in ("visual", "decoder"):
        found, differences = helpers.slope_along_gradient(state, params, part, lambda p: expected_loss(clip, p, False))
        assert differences == pytest.approx(found, rel=1e-3)
    assert all((array != 0).any() for array in to_arrays(helpers.first_moment(state)).values())


def test_the_forward_pass_equals_numpy_for_any_class_list(stepper, clip):
    model, params, chosen = stepper.trainer.model, stepper.start.params, np.array([4, 1])

    @jax.jit
    def branches(pixels):
        features = model.encode_images(clip.params, pixels, params=params)
        return model.segment(params["head"], features, stepper.frozen.classes[chosen])[:2]

    for found, expected in zip(branches(PIXELS[:1]), forward(clip, params, PIXELS[0]), strict=True):
        np.testing.assert_allclose(
            oracle.resize(np.moveaxis(found[0], 0, -1), 32, 32), expected[..., chosen], atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-3), ("bfloat16", 0.03)])
def test_the_prompts_gradient_through_a_long_sequence_equals_finite_differences(
    stepper, clip, clip_folder, precision, tolerance
):
    """From 512 tokens on, attention takes another form, as it does in every real run."""
    model = dataclasses.replace(stepper.trainer.model, clip=placed(load_clip(clip_folder, precision)))
    image, visual = helpers.noise(184, 184), stepper.start.params["visual"]
    direction = np.random.default_rng(0).normal(size=clip.embedding_size)

    def total(visual):
        patches = model.encode_images(model.clip.params, jax.numpy.asarray(image[None]), params={"visual": visual})[0]
        return (patches @ direction).sum()

    def expected(tokens):
        return (prompted_features(clip, visual | {"tokens": tokens}, image)[0] @ direction).sum()

    gradient, tokens = np.float64(jax.jit(jax.grad(total))(visual)["tokens"]), np.float64(visual["tokens"])
    length = np.linalg.norm(gradient)
    step = 1e-4 * gradient / length
    assert (expected(tokens + step) - expected(tokens - step)) / 2e-4 == pytest.approx(length, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"model.prompts": "learnt", "model.readout": "naclip", "model.matching": "bipartite", "model.decoder": "fpn"},
        {"model.prompts": "ensemble", "model.alignment": "none", "model.matching": "none", "loss.form": "zegot"},
        {"model.decoder": "fine_attention", "model.all_layer_scores": True, "mpot.method": "constant"},
    ],
)
def test_the_parts_combine_with_zegots(otseg, clip, changes):
    step = Stepper(overridden(otseg, changes), clip, 1)
    state, metrics = step(step.start, 6)
    assert np.isfinite([metrics["loss"], metrics["gradient_norm"]]).all()
    assert [name for name, moment in to_arrays(helpers.first_moment(state)).items() if not moment.any()] == []


def test_without_visual_prompts_no_gradient_enters_the_tower(stepper, clip):
    def reads_trained_weights(count):
        model = stepper.trainer.model
        model = dataclasses.replace(model, settings=dataclasses.replace(model.settings, visual_prompts=count))
        total = jax.grad(
            lambda params: model.encode_images(clip.params, jax.numpy.asarray(PIXELS), params=params).patches.sum()
        )
        return "dot_general" in jax.jit(total).lower(stepper.start.params).as_text()

    assert (reads_trained_weights(0), reads_trained_weights(2)) == (False, True)


@pytest.mark.slow
def test_the_decoder_drops_from_the_plan_and_from_each_branch_with_keys_of_their_own(stepper, monkeypatch):
    def every_other(values):
        return values * 2 * (np.arange(values.shape[-1]) % 2)

    def stand_in(values, rate, keys):
        jax.debug.callback(lambda key: drawn.append(tuple(key.tolist())), jax.random.key_data(keys)[0])
        return every_other(values)

    drawn, weights, rng = [], stepper.start.params["head"]["decoder"], np.random.default_rng(0)
    size = len(weights["query_0"]["bias"])
    queries, patches = (np.float32(rng.normal(size=shape)) for shape in ((1, 1, 3, size), (1, 1, 4, 4, size)))
    monkeypatch.setattr(attention, "dropout", stand_in)
    decoder = attention.AttentionDecoder(stepper.trainer.model.settings)
    encoded = DecoderInputs(patches, oracle.unit(queries), queries, jax.random.split(jax.random.key(0), 1))
    found = jax.jit(decoder.apply)({"params": weights}, encoded)
    expected = class_maps(weights, queries[0, 0], patches.reshape(16, size), every_other)[1]
    np.testing.assert_allclose(found.logits.ravel(), expected, atol=1e-4)
    jax.effects_barrier()
    assert len(set(drawn)) == 8


@pytest.mark.slow
def test_the_fine_decoder_reads_every_layer_and_equals_numpy(otseg, clip):
    changes = {"model.decoder": "fine_attention", "model.all_layer_scores": True, "model.visual_prompts": 0}
    model = ZegOT(clip, model_settings(overridden(otseg, changes)))
    initial = jax.device_get(jax.jit(model.init, static_argnums=1)(initial_key(0), 5))
    head, image, text = shaken(initial["head"], 0), helpers.noise(24, 32), typed(clip)[:2]

    @jax.jit
    def decoded(pixels):
        return model.segment(head, model.encode_images(clip.params, pixels), jax.numpy.asarray(text)).decoded[0]

    layers, pooled = oracle.image_features(clip, image)
    quarters = oracle.resize(layers[-1], 6, 8)
    for row, column in np.ndindex(6, 8):
        own = np.concatenate(layers[:, row // 2, column // 2])
        corrections = oracle.dense(head["decoder"]["quarters"]["corrections"], own).reshape(2, 2, -1)
        quarters[row, column] += corrections[row % 2, column % 2]
    queries = oracle.dense(head["alignment"], np.concatenate([pooled * text, text], -1))
    expected = [class_maps(head["decoder"], own, quarters.reshape(48, -1))[1].reshape(6, 8) for own in queries]
    np.testing.assert_allclose(decoded(image[None]), expected, atol=1e-4)


def test_dropout_keeps_the_mean_and_belongs_to_the_image():
    keys, ones = jax.random.split(jax.random.key(0), 3), np.ones((3, 20_000), np.float32)
    dropped = np.asarray(dropout(jax.numpy.asarray(ones), 0.2, keys))
    np.testing.assert_allclose([dropped.mean(), (dropped == 0).mean()], [1, 0.2], atol=0.01)
    np.testing.assert_array_equal(dropout(jax.numpy.asarray(ones[1:]), 0.2, keys[1:]), dropped[1:])
    assert (dropped[0] != dropped[1]).any()


@pytest.mark.slow
def test_dropout_does_not_depend_on_how_the_batch_is_divided(stepper, otseg, clip):
    whole, divided = Stepper(otseg, clip, 1), Stepper(overridden(otseg, {"accumulation_steps": 2}), clip, 2)
    losses = [
        step(whole.start, index)[1]["loss"] for step, index in ((whole, 0), (divided, 0), (whole, 1), (stepper, 0))
    ]
    assert losses[1] == pytest.approx(losses[0], rel=1e-5)
    assert min(abs(other - losses[0]) for other in losses[2:]) > 1e-4 * losses[0]


@pytest.mark.slow
def test_a_run_resumes_exactly_exports_predicts_and_is_analysed(otseg, zegot, tmp_path):
    zegot_jax.train(otseg, tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "again", ignore=shutil.ignore_patterns("9", "10"))
    zegot_jax.train(otseg, tmp_path / "again")
    np.testing.assert_equal(Checkpoints(tmp_path / "again").restore(), Checkpoints(tmp_path / "run").restore())
    assert zegot("export", "--workdir", tmp_path / "run", "--output", tmp_path / "export")[0] == 0
    segmenter = zegot_jax.Segmenter.load(tmp_path / "export")
    own, two = (segmenter.logits_fn(names)(PIXELS[0]) for names in (None, ["road", "cat"]))
    np.testing.assert_allclose(two, own[..., [4, 0]], atol=1e-5)
    assert zegot("analyze", "--workdir", tmp_path / "run")[0] == 0
    assert len(list(tmp_path.glob("run/analysis/*.png"))) == 5


@pytest.mark.slow
def test_an_ablation_trains_otseg_with_the_weight_that_its_pseudo_labels_read(settings, tmp_path):
    zegot = helpers.configured("custom", settings | {"total_steps": 2})
    table = ablate(zegot, {"OTSeg": load_variants("otseg")["OTSeg"] | SMALL}, [0], tmp_path)
    (run,) = tmp_path.glob("*/seed_0")
    assert (zegot.model.decoder_weight, RunRecord.read(run).config.model.decoder_weight) == (0.2, 0.5)
    assert f"| {json.loads((run / 'eval.json').read_text())['hiou']:.1f} [" in table


@pytest.mark.parametrize(("name", "variant"), [("custom", ""), ("context", ""), ("voc", "literal")])
@pytest.mark.parametrize(("title", "overlay"), [("OTSeg", "otseg"), ("OTSeg with the recipe", "otseg_recipe")])
def test_the_list_of_variants_turns_a_config_into_otseg(name, variant, title, overlay):
    changes = load_variants("otseg")[title] | {"name": f"{name}_{overlay}", "origin.bundled": f"{overlay}:{name}"}
    varied, overlaid = helpers.configured(f"{name}:{variant}", changes), zegot_jax.load_config(f"{overlay}:{name}")
    overlaid.data.unseen_outlines = zegot_jax.load_config(f"{name}:{variant}").data.unseen_outlines  # one protocol
    assert flatten(varied) == flatten(overlaid)


@pytest.mark.slow
def test_a_frozen_teacher_keeps_its_own_visual_prompts(config, clip):
    step = Stepper(overridden(config, {"model.visual_prompts": 2, "model.decoder": "attention"}), clip, 1)
    state, _ = step(step.start, 2)
    np.testing.assert_equal(to_arrays(state.teacher["visual"]), to_arrays(step.start.params["visual"]))
    other = state._replace(teacher=state.teacher | {"visual": shaken(shaken(state.teacher["visual"], 1), 2)})
    assert step(state, 3)[1]["loss"] != step(other, 3)[1]["loss"]
    assert step(state, 6)[1]["loss"] == step(other, 6)[1]["loss"]
