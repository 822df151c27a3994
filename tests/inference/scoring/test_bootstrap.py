import numpy as np
import pytest
import scipy.stats

from zegot_jax.inference.scoring.intervals import Resampled, difference_interval
from zegot_jax.inference.scoring.metrics import PhotoCounts, counts_as_text

KEYS = ("miou", "miou_seen", "miou_unseen", "hiou")


def photos(rng, count, classes=20):
    """Like VOC's: a few classes in each, some of them rare, with areas that differ tenfold and false finds."""
    shape, often = (count, classes), 0.3 / np.sqrt(np.arange(1, classes + 1))
    skill = np.random.default_rng(0).uniform(0.5, 0.9, classes)
    true = (rng.random(shape) < often) * rng.lognormal(9, 1, shape)
    correct = true * rng.beta(2 * skill, 2 * (1 - skill), shape)
    false = (rng.random(shape) < often) * rng.lognormal(7, 1.3, shape)
    return np.stack([correct, true, correct + false], 1).astype(np.int64)


def counts_of(counts, clips=()):
    """`clips` has each photo's clip."""
    names = [f"class {k}" for k in range(counts.shape[2])]
    per_photo = {str(place): counts_as_text(own) for place, own in enumerate(counts)}
    groups = [list(map(str, np.flatnonzero(np.equal(clips, clip)))) for clip in set(clips)]
    result = {"per_class": dict.fromkeys(names), "unseen": names[-5:], "per_photo": per_photo, "near_copies": groups}
    return PhotoCounts(result)


def scores_by_hand(counts):
    correct, true, predicted = counts.sum(0)
    iou = 100 * correct / (true + predicted - correct)
    seen, unseen = iou[:-5].mean(), iou[-5:].mean()
    return dict(zip(KEYS, (iou.mean(), seen, unseen, scipy.stats.hmean([seen, unseen])), strict=True))


def coverage(count, trials):
    rng = np.random.default_rng(count)
    truth = scores_by_hand(photos(rng, 50_000))
    found = [counts_of(photos(rng, count)).intervals() for _ in range(trials)]
    return {key: np.mean([own[key][0] <= truth[key] <= own[key][1] for own in found if own[key]]) for key in KEYS}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "least", "most"), [(300, 0.91, 0.985), (20, 0.75, 0.95)])
def test_the_intervals_cover_the_true_score_unless_the_photos_are_few(count, least, most):
    assert least < np.mean(list(coverage(count, 100).values())) < most


def test_they_are_scipys_where_the_score_has_no_bias():
    counts = photos(np.random.default_rng(1), 1500)
    theirs = scipy.stats.bootstrap(
        (np.arange(1500),),
        lambda drawn: scores_by_hand(counts[drawn])["hiou"],
        n_resamples=500,
        method="percentile",
        random_state=0,
    )
    low, high = counts_of(counts).intervals()["hiou"]
    assert (low, high) == pytest.approx(theirs.confidence_interval, abs=0.12 * (high - low))
    assert counts_of(counts).intervals()["hiou"] == [low, high]


def test_pairing_finds_a_gain_that_the_two_intervals_hide():
    old = photos(np.random.default_rng(2), 200)
    new = old.copy()
    new[:, ::2] += (old[:, 1:2] - old[:, :1]) // 20  # a twentieth of the missed pixels are found
    gain = scores_by_hand(new)["miou"] - scores_by_hand(old)["miou"]
    low, high = PhotoCounts.paired_interval([counts_of(new)], [counts_of(old)], "miou")
    assert 0 < low < gain < high
    assert counts_of(new).intervals()["miou"][0] < scores_by_hand(old)["miou"]
    assert PhotoCounts.paired_interval([counts_of(new)] * 2, [counts_of(old)], "miou") == pytest.approx([low, high])


def test_few_photos_or_an_absent_class_have_no_interval_and_a_photo_with_no_labels_is_not_the_worst():
    counts = np.zeros((6, 3, 6), np.int64)
    counts[:, :, 0] = [(9, 10, 9), (0, 0, 0), (1, 10, 1), *[(9, 10, 9)] * 3]
    counts[0, :, 1] = (9, 10, 9)
    assert counts_of(counts[:5]).intervals()["miou"] is None
    intervals = counts_of(counts).intervals()
    assert [intervals["hiou"], *(intervals["per_class"][f"class {k}"] for k in (1, 2))] == [None] * 3
    assert intervals["per_class"]["class 0"][0] < 74 < intervals["per_class"]["class 0"][1]
    assert list(counts_of(counts).worst(2).items()) == [("2", 0.9), ("0", 0.1)]


def scenes(rng, count):
    """Six common classes, as in a user's own data. Each scene has its own areas and its own difficulty."""
    shape = (count, 6)
    true = (rng.random(shape) < 0.7) * rng.lognormal(9, 0.6, shape)
    correct = true * rng.beta(4, 2, shape) * rng.uniform(0.6, 1, (count, 1))
    return np.stack([correct, true, correct + (rng.random(shape) < 0.7) * rng.lognormal(7, 1, shape)], 1)


def coverage_with_clips(count, trials, grouped=True):
    """How often the true mIoU is in the interval, of the times that there is one. A clip has 5 to 30 frames."""
    rng, covered = np.random.default_rng(count), []
    truth = scores_by_hand(scenes(rng, 50_000))["miou"]
    for _ in range(trials):
        clips = np.repeat(range(count), rng.integers(5, 31, count))
        frames = (scenes(rng, count)[clips] * rng.uniform(0.9, 1.1, (len(clips), 1, 6))).astype(np.int64)
        if interval := counts_of(frames, clips.tolist() * grouped).interval("miou"):
            covered.append(interval[0] <= truth <= interval[1])
    return np.mean(covered)


@pytest.mark.parametrize("count", [8, pytest.param(30, marks=pytest.mark.slow)])
def test_with_clips_of_video_the_intervals_cover_the_true_score(count):
    assert 0.92 < coverage_with_clips(count, 120) < 0.995
    assert coverage_with_clips(count, 20, grouped=False) < 0.6


def test_more_frames_of_the_same_clips_change_nothing_and_few_or_uneven_clips_give_no_interval():
    counts = scenes(np.random.default_rng(0), 8).astype(np.int64)

    def interval(frames):
        clips = np.repeat(range(len(frames)), frames).tolist()
        return counts_of(counts[clips], clips).interval("miou")

    assert interval([20] * 8) == pytest.approx(interval([1] * 8))
    assert (interval([20, 20]), interval([40] + [1] * 7)) == (None, None)


def false_alarms(seeds, of_seeds, of_models, trials, count=60):
    """How often 0 is outside the interval, for two models whose true accuracy is equal.

    A photo's accuracy has a part of its own, one for the model, one for the seed, and the seed's luck on that photo.
    """
    rng, alarms = np.random.default_rng(0), 0
    draws = rng.multinomial(count, [1 / count] * count, 1000) / count
    for _ in range(trials):
        difficulty, sides = rng.normal(60, 10, count), []
        for runs in seeds:
            photos = difficulty + rng.normal(0, of_models, count) + rng.normal(0, 4, (runs, count))
            photos += rng.normal(0, of_seeds, (runs, 1))
            sides.append([Resampled(own.mean(), draws @ own) for own in photos])
        low, high = difference_interval(*sides, count)
        alarms += not low <= 0 <= high
    return alarms / trials


@pytest.mark.parametrize(("seeds", "of_seeds", "of_models"), [((3, 3), 2, 2), ((3, 1), 2, 0), ((5, 5), 0.5, 4)])
def test_with_several_seeds_a_true_difference_of_zero_is_seldom_excluded(seeds, of_seeds, of_models):
    assert 0.025 < false_alarms(seeds, of_seeds, of_models, 600) < 0.075


def test_where_only_the_seeds_vary_a_difference_has_students_interval():
    new, old = ([Resampled(score, np.full(9, score)) for score in own] for own in ([61.0, 64, 62], [60.0, 58]))
    theirs = scipy.stats.ttest_ind([61, 64, 62], [60, 58]).confidence_interval()
    assert difference_interval(new, old, 100) == pytest.approx(theirs)
    untrained = scipy.stats.ttest_1samp([1, 4, 2], 0).confidence_interval()
    assert difference_interval(new, old[:1], 100, seeded=(True, False)) == pytest.approx(untrained)
