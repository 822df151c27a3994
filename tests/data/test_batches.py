import dataclasses
import shutil
import tracemalloc
import types

import numpy as np
import pytest
from PIL import Image

from tests import helpers
from zegot_jax.classes import HIDDEN, VOID, training_view
from zegot_jax.data.batches import Late, training_batches
from zegot_jax.data.crops import FreshCrops, Views, augment
from zegot_jax.data.prepared import Example, prepare
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.images.photos import PADDING_COLOUR
from zegot_jax.runs.configs.settings import data_settings

PLAIN = DataSettings("custom", crop_size=32, colour_jitter=0.0)
SAME = np.arange(20, dtype=np.int16)


def batches(split, relabel=SAME, settings=PLAIN, steps=range(6), seed=0, **hosts):
    found = list(training_batches(split, relabel, settings, seed=seed, batch_size=4, steps=steps, **hosts))
    return np.stack([np.concatenate([batch.pixels, batch.labels[..., None]], axis=-1) for batch in found])


def test_pixels_and_labels_stay_aligned_and_padding_is_void():
    labels = np.kron(np.arange(12).reshape(3, 4), np.ones((30, 30))).astype(np.int16)
    photo = Image.fromarray((labels * 20).astype(np.uint8)).convert("RGB")
    crops = [augment(photo, labels, PLAIN, np.random.default_rng(seed)) for seed in range(60)]
    for pixels, cropped in crops:
        assert (pixels[cropped == VOID] == PADDING_COLOUR).all()
        assert (np.abs(pixels[..., 0] - 20 * cropped)[cropped != VOID] <= 50).all()
        assert (pixels[..., 0] == 20 * cropped)[cropped != VOID].mean() > 0.5
    assert 10 < sum(cropped[0, 0] > cropped[0, 15] for _, cropped in crops) < 45  # flipped
    assert 8 < sum(VOID in cropped for _, cropped in crops) < 32  # a third of the scales are below 1


def test_crops_that_one_label_fills_are_drawn_again():
    labels = np.repeat([[0, 1]], [48, 48], axis=1).repeat(32, axis=0).astype(np.int16)
    settings = dataclasses.replace(PLAIN, scale_range=(1.0, 1.0))
    shares = [
        augment(Image.new("RGB", (96, 32)), labels, settings, np.random.default_rng(s))[1].mean() for s in range(80)
    ]
    assert np.mean([0.25 <= share <= 0.75 for share in shares]) > 0.85  # a single draw gives 0.26


def test_colour_jitter_varies_colours_and_keeps_grey_grey():
    settings, labels = DataSettings("custom", crop_size=4, scale_range=(1.0, 1.0)), np.zeros((4, 4), np.int16)

    def jittered(colour):
        photo = Image.new("RGB", (4, 4), colour)
        return np.array([augment(photo, labels, settings, np.random.default_rng(s))[0][0, 0] for s in range(40)], int)

    greys = jittered((100, 100, 100))
    assert np.ptp(greys, axis=1).max() <= 1
    assert 34 <= greys.min() < 80 < 120 < greys.max() <= 198
    assert len(np.unique(jittered((150, 60, 90)), axis=0)) > 30


@pytest.mark.slow
def test_a_batch_depends_only_on_the_seed_and_the_step(config):
    split = prepare(data_settings(config)).splits["train"]
    whole = batches(split)
    np.testing.assert_array_equal(batches(split, steps=range(4, 6)), whole[4:])
    np.testing.assert_array_equal(np.concatenate([batches(split, host=h, hosts=2) for h in (0, 1)], axis=1), whole)
    np.testing.assert_array_equal(batches(split, settings=dataclasses.replace(PLAIN, workers=2)), whole)
    assert (batches(split, seed=1) != whole).any()


def test_each_epoch_has_every_photo_once_in_a_new_order():
    split = [Example(str(k), Image.new("RGB", (8, 8)), np.full((8, 8), k, np.int16)) for k in range(12)]
    first, second = batches(split)[:, :, 0, 0, 3].reshape(2, 12).tolist()
    assert sorted(first) == sorted(second) == list(range(12))
    assert first != second


@pytest.mark.parametrize("setting", ["transductive", "inductive"])
def test_shuffling_the_true_classes_of_hidden_pixels_changes_no_batch(config, setting):
    data, rng = prepare(data_settings(config)), np.random.default_rng(0)
    examples = [data.splits["train"][index] for index in range(6)]
    shuffled = [
        e._replace(labels=np.where(np.isin(e.labels, [1, 3]), rng.choice([1, 3], e.labels.shape), e.labels))
        for e in examples
    ]
    relabel = training_view(data.classes, setting)[1]
    seen = batches(examples, relabel)
    np.testing.assert_array_equal(batches(shuffled, relabel), seen)
    assert (HIDDEN in seen[..., 3]) == (setting == "transductive")
    assert (batches(shuffled) != batches(examples)).any()


@pytest.mark.slow
def test_memory_is_flat_at_ten_times_the_photos(tmp_path):
    def peak(count):
        split = prepare(DataSettings("custom", str(helpers.write_data_set(tmp_path / str(count), (count, 1))))).splits[
            "train"
        ]
        tracemalloc.start()
        for _ in training_batches(
            split, SAME, DataSettings("custom", crop_size=96), seed=0, batch_size=4, steps=range(count // 4)
        ):
            pass
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(400) < peak(40) + 1e6  # the 400 decoded photos would take 4 MB, and their crops 18 MB


class MeanColours:
    """Stands in for the towers."""

    def __init__(self, home):
        self.home, self.filled = home, []

    def fill(self, crops):
        self.filled = [crop.tobytes() for crop in crops]

    def __call__(self, crops):
        return crops, crops.mean((1, 2))


def flat_photos(count):
    """Each has one class."""
    return [
        Example(str(index), Image.new("RGB", (40, 40), (index, 0, 0)), np.full((40, 40), index, np.int16))
        for index in range(count)
    ]


def test_with_kept_features_each_view_is_encoded_beforehand_and_visited_in_turn(tmp_path):
    split = [Example("", Image.fromarray(helpers.noise(40, 40, i)), np.full((40, 40), i, np.int16)) for i in range(4)]
    kept, settings = MeanColours(tmp_path), dataclasses.replace(PLAIN, views=3)
    found = list(training_batches(split, SAME, settings, seed=0, batch_size=4, steps=range(6), kept=kept))
    visits = [crop.tobytes() for batch in found for crop in batch.pixels[0]]
    assert (len(set(kept.filled)), sorted(visits)) == (12, sorted(2 * kept.filled))
    for (pixels, features), labels in found:
        np.testing.assert_array_equal(features, pixels.mean((1, 2)))
        assert labels[:, 0, 0].tolist() == [kept.filled.index(crop.tobytes()) // 3 for crop in pixels]


def test_spread_views_show_all_of_a_long_photo_both_ways_round(tmp_path):
    columns = np.broadcast_to(np.arange(128, dtype=np.int16), (32, 128))
    split = [Example("", Image.fromarray(helpers.noise(32, 128)), columns)]
    settings = dataclasses.replace(PLAIN, crop_size=32, scale_range=(1, 1), flip=True, views=4, spread_views=True)
    views = Views(FreshCrops(split, np.arange(129, dtype=np.int16), settings), tmp_path)
    assert views.labels[:, 0, [0, -1]].tolist() == [[0, 31], [63, 32], [64, 95], [127, 96]]


def test_late_photos_join_at_their_step():
    photos = batches(flat_photos(6), steps=range(6), late=Late((1, 4), 3))[:, :, 0, 0, 3]
    assert (set(photos[:3].ravel()), set(photos[3:].ravel())) == ({0, 2, 3, 5}, set(range(6)))


@pytest.mark.parametrize("failure", ["little room", "no folder"])
def test_views_stay_in_memory_where_the_disk_has_no_room(tmp_path, monkeypatch, caplog, failure):
    split = [Example("", Image.fromarray(helpers.noise(40, 40)), np.ones((40, 40), np.int16))]
    fresh = FreshCrops(split, SAME, dataclasses.replace(PLAIN, views=2))
    expected = Views(fresh, tmp_path)
    if failure == "little room":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1e6))
    else:
        (tmp_path / "features").touch()
    views = Views(fresh, tmp_path / "features")
    np.testing.assert_equal((views.pixels, views.labels), (expected.pixels, expected.labels))
    assert "data.tfds_dir" in caplog.text
