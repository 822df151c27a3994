import numpy as np
from PIL import Image, ImageDraw, ImageEnhance

from zegot_jax.images import near_copies
from zegot_jax.images.near_copies import Signature, first_copies


def test_real_photos_are_joined_to_their_copies_and_to_no_other(samples):
    photos = [Image.open(path).convert("RGB") for path in sorted(samples.glob("VOCdevkit/VOC2012/JPEGImages/*"))]
    changes = (
        lambda photo: photo.reduce(3),
        lambda photo: photo.crop((0.01 * photo.width, 0, *photo.size)),
        lambda photo: ImageEnhance.Brightness(photo).enhance(1.2),
    )
    copies = [changes[place % 3](photo) for place, photo in enumerate(photos)]
    assert first_copies(list(map(Signature.of, photos + copies))) == 2 * list(range(160))


def eye(number, frame=0):
    """Thin vessels in a round field of view. Each frame moves them by a pixel, and has noise of its own."""
    photo = Image.new("RGB", (96, 96))
    ImageDraw.Draw(photo).ellipse([4, 4, 92, 92], fill=(180, 100, 50))
    for ends in np.random.default_rng(number).uniform(20, 72, (8, 4)):
        ImageDraw.Draw(photo).line((ends + frame * np.array([1, 0, 1, 0])).tolist(), fill=(120, 50, 30))
    noise = np.random.default_rng([number, frame]).normal(0, 3, (96, 96, 3))
    return np.uint8((photo + noise).clip(0, 255))


def test_pictures_in_one_frame_are_told_apart_and_a_video_in_that_frame_is_found():
    signatures = [Signature.of(Image.fromarray(eye(number, frame))) for number in range(30) for frame in range(4)]
    assert first_copies(signatures) == np.repeat(range(0, 120, 4), 4).tolist()
    assert len(set(first_copies(signatures, by_detail=False))) < 5


def test_the_sample_eyes_are_all_different_and_the_sample_clips_are_found(samples):
    eyes, frames = (
        [Signature.of(Image.open(path).convert("RGB")) for path in sorted(samples.glob(f"{case}/images/*"))]
        for case in ("cases-0.5/same-frame", "cases-0.4/video-frames")
    )
    assert first_copies(eyes) == list(range(30))
    assert first_copies(frames) == np.repeat([0, 6, 12, 18], 6).tolist()


def test_blank_photos_are_joined_only_by_their_keys():
    blank = [Signature.of(Image.new("RGB", (9, 9), (grey,) * 3)) for grey in (5, 5, 90, 200)]
    assert first_copies(blank, "abca") == [0, 1, 2, 0]


def test_clips_are_found_among_many_photos_with_few_comparisons(monkeypatch):
    """Comparing every pair would take 12 million, and the one long clip alone 2 million."""
    rng, compared, real = np.random.default_rng(0), [], near_copies.correlations
    monkeypatch.setattr(near_copies, "correlations", lambda *pair: (compared.append(len(pair[0])), real(*pair))[1])
    clips = np.concatenate([np.zeros(2000, int), np.arange(3000) // 2 + 1])
    bits = (rng.random((1501, 64)) < 0.5)[clips] ^ (rng.random((5000, 64)).argsort() < 3)
    thumbnails = rng.integers(256, size=(1501, 16, 16, 3), dtype=np.uint8)
    details = rng.integers(-50, 50, size=(1501, 36, 36), dtype=np.int8)
    signatures = [
        Signature(np.packbits(own).tobytes(), thumbnails[clip], details[clip])
        for own, clip in zip(bits, clips, strict=True)
    ]
    np.testing.assert_array_equal(first_copies(signatures), np.searchsorted(clips, clips))
    assert sum(compared) < 2 * len(clips)
