import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image
from scipy.special import softmax

from tests import helpers, oracle
from tests.helpers import CLASSES, noise
from zegot_jax import Segmenter, ZegotError, evaluate
from zegot_jax.inference import predictor, windows
from zegot_jax.inference.labelling import Labeller, Scorer, Source
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.sharing.export import load_run


@pytest.fixture(scope="module")
def branches(run, clip):
    params = load_run(run, {}).params
    scale = np.exp(clip.params["logit_scale"]) / len(params["context"])

    def forward(image, names=CLASSES, centred=True):
        aligned, decoded = oracle.forward(clip, params, names, image, mpot_layers=2, logit_scale=scale)
        return oracle.centred(aligned, list(range(len(names)))) if centred else aligned, decoded

    return forward


def test_one_window_equals_numpy_and_the_whole_image_pass(segmenter, branches):
    image = noise(32, 32)
    aligned, decoded = branches(image)
    expected = 0.2 * decoded + 0.8 * aligned
    np.testing.assert_allclose(jax.jit(segmenter.logits_fn())(image), expected, atol=2e-5)
    (result,) = segmenter.predict([image], probabilities=True)
    np.testing.assert_allclose(result.probabilities, softmax(expected, axis=-1), atol=1e-5)
    helpers.assert_labels_lead(result.labels, expected)
    assert result.classes == CLASSES


@pytest.mark.parametrize(("size", "scaled", "starts"), [((150, 333), 71, [0, 27, 39]), ((13, 20), 49, [0, 17])])
def test_sliding_windows_equal_the_protocol_done_plainly(segmenter, branches, size, scaled, starts):
    photo = noise(*size)
    pixels = np.asarray(Image.fromarray(photo).resize((scaled, 32), Image.Resampling.BILINEAR))
    total, counts = np.zeros((32, scaled, 5)), np.zeros((32, scaled, 1))
    for left in starts:
        aligned, decoded = branches(pixels[:, left : left + 32])
        total[:, left : left + 32] += 0.2 * decoded + 0.8 * aligned
        counts[:, left : left + 32] += 1
    expected = softmax(oracle.resize(total / counts, *size), axis=-1)
    np.testing.assert_allclose(segmenter.predict(photo, probabilities=True)[0].probabilities, expected, atol=1e-5)


def test_rows_are_joined_as_columns_are():
    layout, _ = windows.cut(Image.new("RGB", (300, 140)), 32)
    cells = np.random.default_rng(0).normal(size=(3, 4, 4, 2)).astype(np.float32)
    label = Labeller("ab", Scorer(np.arange(2), np.zeros(2, bool)), keep_probabilities=True)
    wide = label(Source("", layout), [cells])
    tall = label(Source("", windows.Layout(*layout[::-1])), [cells.swapaxes(1, 2)])
    np.testing.assert_allclose(tall.probabilities.swapaxes(0, 1), wide.probabilities, atol=1e-6)
    assert windows.Axis(1000, 1365, 512, windows.Scan.of_crop(512).stride).starts == [0, 426, 852, 853]


@pytest.mark.slow
def test_100_sizes_compile_once_and_no_result_depends_on_its_batch(run, monkeypatch):
    traces, real = [], predictor.branch_logits
    monkeypatch.setattr(predictor, "branch_logits", lambda *arguments: (traces.append(1), real(*arguments))[1])
    segmenter = Segmenter.load(run, batch_size=2)
    sizes = [(1, 1), (3, 4000), (700, 1), *((20 + index, 130 - index) for index in range(97))]
    photos = [noise(*size, seed) for seed, size in enumerate(sizes)]
    results = segmenter.predict(photos, probabilities=True)
    assert [result.labels.shape for result in results] == sizes
    for index in (0, 1, 50, 99):
        alone = segmenter.predict([photos[index]], probabilities=True)[0]
        np.testing.assert_allclose(alone.probabilities, results[index].probabilities, atol=1e-6)
    assert len(traces) == 1


@pytest.mark.slow
# A batch of another shape rounds otherwise, and CLIP's temperature enlarges that 25 times.
@pytest.mark.parametrize(("batch_size", "tolerance"), [(2, 1e-6), (3, 5e-6)])
def test_a_result_does_not_depend_on_the_device_count(run, segmenter, monkeypatch, batch_size, tolerance):
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    photos = [noise(40, 90), noise(33, 32)]
    on_one, on_two = (
        s.predict(photos, probabilities=True) for s in (Segmenter.load(run, batch_size=batch_size), segmenter)
    )
    for one, two in zip(on_one, on_two, strict=True):
        np.testing.assert_allclose(one.probabilities, two.probabilities, atol=tolerance)


@pytest.mark.parametrize(
    "names", [CLASSES, pytest.param(["Zebra|horse", "cat", "potted_plant"], marks=pytest.mark.slow)]
)
def test_a_result_does_not_depend_on_the_order_of_the_names(segmenter, names):
    order, photo = np.roll(np.arange(len(names)), 1), noise(40, 50)
    first, second = (
        segmenter.predict(photo, given, probabilities=True)[0] for given in (names, [names[k] for k in order])
    )
    np.testing.assert_array_equal(order[second.labels], first.labels)
    np.testing.assert_array_equal(second.probabilities, first.probabilities[..., order])


@pytest.mark.slow
def test_another_class_list_uses_the_mpot_branch_and_says_so(segmenter, branches, caplog):
    image, names = noise(32, 32), ["sky", "lake", "Big_Dog", "a", "b"]
    (result,) = segmenter.predict(image, names, probabilities=True)
    expected = branches(image, ["sky", "lake", "big dog", "a", "b"])[0]
    np.testing.assert_allclose(result.probabilities, softmax(expected, axis=-1), atol=1e-5)
    assert result.classes == names
    assert "MPOT branch alone" in caplog.text
    assert not segmenter.predict(image, ["only"])[0].labels.any()


@pytest.mark.slow
def test_a_further_wording_keeps_the_decoder_and_the_best_wording_scores(segmenter, branches, caplog):
    image, names = noise(32, 32), ["cat|kitten", ["heaven", "sky"], *CLASSES[2:]]
    own, decoded = branches(image, centred=False)
    further = branches(image, ["kitten", "heaven", *CLASSES[2:]], centred=False)[0][..., :2]
    aligned = oracle.centred(np.concatenate([own, further], axis=-1), list(range(5)))
    assert 0 < (aligned[..., 5:] > aligned[..., :2]).mean() < 1
    aligned[..., :2] = np.maximum(aligned[..., :2], aligned[..., 5:])
    expected = 0.8 * aligned[..., :5] + 0.2 * decoded
    (result,) = segmenter.predict(image, names, probabilities=True)
    np.testing.assert_allclose(result.probabilities, softmax(expected, axis=-1), atol=1e-5)
    helpers.assert_labels_lead(segmenter.predict(image, names)[0].labels, expected)
    np.testing.assert_allclose(jax.jit(segmenter.logits_fn(names))(image), expected, atol=2e-5)
    assert result.classes == ["cat|kitten", "heaven|sky", *CLASSES[2:]]
    assert "MPOT branch alone" not in caplog.text


@pytest.mark.slow
def test_a_refined_score_is_named_and_stored_apart(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    result = evaluate(copy, refine=True)
    assert (copy / "eval.json").read_text() == (run / "eval.json").read_text()
    assert json.loads((copy / "eval_refined.json").read_text()) == result
    assert result["protocol"].endswith("refined by PAMR with dilations 1, 2, 4.")
    assert result["per_class"] != json.loads((run / "eval.json").read_text())["per_class"]


def test_the_threshold_leaves_unsure_pixels_unlabelled(segmenter):
    (full,) = segmenter.predict(noise(32, 40), probabilities=True)
    confidence = full.probabilities.max(-1)
    threshold = float(np.median(confidence))
    (result,) = segmenter.predict(noise(32, 40), threshold=threshold)
    np.testing.assert_array_equal(result.labels, np.where(confidence < threshold, -1, full.labels))
    assert result.probabilities is None


@pytest.mark.slow
def test_the_inductive_penalty_comes_off_the_seen_classes(run, branches):
    loaded, image = load_run(run, {}), noise(32, 32)
    model = dataclasses.replace(loaded.model, settings=dataclasses.replace(loaded.model.settings, decoder="none"))
    seen = loaded.record.classes.seen_only()
    inductive = overridden(loaded.record.config, {"training.setting": "inductive", "training.seen_penalty": 0.1})
    record = dataclasses.replace(loaded.record, config=inductive)
    segmenter = Segmenter(Pipeline(predictor.Predictor(model, loaded.params, seen), 32, 1, record))
    aligned, (result,) = branches(image)[0], segmenter.predict(image, probabilities=True)
    margin = 2 * np.log(0.55 / 0.45)
    helpers.assert_labels_lead(result.labels, aligned - margin * np.array([1, 0, 1, 0, 1]))
    helpers.assert_labels_lead(result.labels, result.probabilities, rounding=1e-6)
    assert (result.labels != aligned.argmax(-1)).any()


@pytest.mark.slow
def test_logits_fn_works_under_vmap_grad_and_as_an_argument(segmenter):
    function, pixels = (
        segmenter.logits_fn(CLASSES[::-1]),
        np.stack([noise(16, 40, seed) for seed in (0, 1)]).astype("f"),
    )

    @jax.jit
    def use(function, pixels):
        return function(pixels), jax.vmap(function)(pixels), jax.grad(lambda x: function(x).sum())(pixels)

    batched, mapped, gradient = use(function, pixels)
    assert batched.shape == (2, 16, 40, 5)
    np.testing.assert_allclose(mapped, batched, atol=1e-4)  # float32 rounds the cosines, and their scale is 100
    assert 0 < np.abs(gradient).max() < np.inf
    with pytest.raises(ZegotError, match="multiples of 8"):
        function(noise(30, 32))


def test_a_stock_clip_compares_clearclip_patches_with_averaged_templates(clip_folder, clip):
    segmenter, image = (
        Segmenter.from_clip(clip_folder, readout="clearclip", templates=["a {}", "the {}."]),
        noise(32, 32),
    )
    text = [
        [oracle.text_feature(clip, np.zeros((0, 32)), s) for s in (f"a {n}", f"the {n}.")]
        for n in ("background", "cat")
    ]
    cosines = oracle.image_features(clip, image, "clearclip")[0][-1] @ oracle.unit(np.mean(text, axis=1)).T
    expected = softmax(np.exp(clip.params["logit_scale"]) * oracle.resize(cosines, 32, 32), axis=-1)
    np.testing.assert_allclose(
        segmenter.predict(image, ["background", "cat"], probabilities=True)[0].probabilities, expected, atol=1e-4
    )
    for classes, message in ((None, "no classes of its own"), ("cat", "single string"), (["x " * 80], "too long")):
        with pytest.raises(ZegotError, match=message):
            segmenter.predict(image, classes)


def test_evaluation_equals_a_count_over_predict(run, segmenter, settings):
    root = Path(settings["data.root"])
    truth = np.concatenate([np.asarray(Image.open(path)).ravel() for path in sorted(root.glob("masks/val/*"))])
    guess = np.concatenate([result.labels.ravel() for result in segmenter.predict(root / "images" / "val")])
    truth, guess = truth[truth != 255], guess[truth != 255]
    ious = [100 * ((truth == k) & (guess == k)).sum() / ((truth == k) | (guess == k)).sum() for k in range(5)]
    assert list(json.loads((run / "eval.json").read_text())["per_class"].values()) == pytest.approx(ious)


@pytest.mark.slow
def test_memory_for_24_megapixels_and_for_1000_photos(clip_folder, tmp_path):
    Image.fromarray(noise(400, 600)).resize((6000, 4000)).save(tmp_path / "large.jpg")
    Image.fromarray(noise(240, 320)).save(tmp_path / "small.jpg")
    (tmp_path / "classes.txt").write_text("\n".join(f"no. {k}" for k in range(171)))
    (tmp_path / "templates.txt").write_text("a {}")
    script = f"""
from zegot_jax import Segmenter
from zegot_jax.benchmarks.timing import peak_host_megabytes
import atexit
segmenter = Segmenter.from_clip({str(clip_folder)!r}, templates=["a {{}}"], crop_size=32)
for count in (100, 1000):
    assert sum(1 for _ in segmenter.stream([{str(tmp_path / "small.jpg")!r}] * count, ["a", "b"])) == count
    print("peak", peak_host_megabytes())
large = segmenter.predict({str(tmp_path / "large.jpg")!r}, [f"no. {{k}}" for k in range(171)], refine=True)[0]
assert large.labels.shape == (4000, 6000)
del large
atexit.register(lambda: print("peak", peak_host_megabytes()))
"""
    files = ["--classes-file", tmp_path / "classes.txt", "--templates-file", tmp_path / "templates.txt"]
    command = ["predict", tmp_path / "large.jpg", "--clip", clip_folder, *files, "--output", tmp_path / "out"]
    output = helpers.finish(helpers.launch(*command, before=script))
    hundred, thousand, large = (float(line.split()[1]) for line in output.splitlines() if line.startswith("peak"))
    assert thousand < hundred + 60  # keeping the label maps would add 280 MB
    assert large < 4000
    assert Image.open(tmp_path / "out" / "large.png").size == (6000, 4000)
