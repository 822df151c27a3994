"""The default recipe on embeddings with a real CLIP's geometry."""

import jax
import numpy as np
import pytest

from tests import oracle
from zegot_jax import load_config
from zegot_jax.classes import HIDDEN, ClassList
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.towers.image import ImageFeatures, encode_images
from zegot_jax.clip.towers.text import encode_sentences
from zegot_jax.images.photos import read_photo
from zegot_jax.model.zegot import ZegOT
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.studies.replay import Embeddings, write_clip, write_scenes
from zegot_jax.training import parallel
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.step import Frozen, Trainer

CLASSES = ClassList.of("abcdefghij", "hij")


def synthetic(size, rng):
    """Names lie in one narrow cone and photos in another, at a cosine of 0.2; the right name leads by hundredths."""
    text_axis, gap = np.eye(size)[:2] @ np.linalg.qr(rng.normal(size=(size, size)))[0]
    own = oracle.unit(rng.normal(size=(len(CLASSES), size)))
    labels = rng.integers(len(CLASSES), size=1200)
    noise = rng.normal(size=(len(labels), size)) * 0.04
    photos = oracle.unit(0.22 * text_axis + 0.85 * gap + 0.11 * own[labels] + noise)
    return np.float32(oracle.unit(0.9 * text_axis + 0.42 * own)), np.float32(photos), labels


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "harms"), [("", False), ("literal", True)])
def test_the_default_recipe_does_no_harm_where_the_literal_one_does(clip, monkeypatch, variant, harms):
    rng, size = np.random.default_rng(0), 128
    texts, photos, labels = synthetic(size, rng)
    assert 0.17 < (photos @ texts.T).mean() < 0.23
    monkeypatch.setattr(type(clip), "embedding_size", size)

    def look_up(self, clip_params, indices, *_, **__):
        patches = jax.numpy.asarray(photos)[indices[..., 0]]
        return ImageFeatures(patches[:, None], jax.numpy.asarray(photos.mean(0))[None].repeat(len(indices), 0))

    monkeypatch.setattr(ZegOT, "encode_images", look_up)
    changes = {
        "total_steps": 300,
        "optimizer.warmup_steps": 20,
        "optimizer.learning_rate": 2e-3,
        "model.decoder": "none",
    }
    changes |= {"model.prompts": "handwritten", "model.matching": "none"}
    trainer = Trainer.of(RunSettings.of(overridden(load_config(f"custom:{variant}"), changes)), clip, CLASSES)
    initial, text = trainer.initial(), texts[:, None].repeat(4, 1)
    frozen = parallel.share(Frozen({}, text, stock_text=texts))
    state, step = parallel.replicate(initial), parallel.parallel(trainer.step)
    hidden = np.where(CLASSES.is_unseen[labels], HIDDEN, labels)
    for _ in range(300):
        indices = rng.integers(200, size=(2, 4, 2, 2))
        as_pixels = indices[..., None].repeat(3, -1)
        state, _ = jax.block_until_ready(step(state, frozen, as_pixels, hidden[indices], np.zeros(2, bool)))

    def unseen_accuracy(params):
        held_out = np.arange(200, 1200)
        features = look_up(None, None, held_out.reshape(1, 1, -1, 1))
        found = jax.jit(trainer.model.segment)(params["head"], features, text).aligned.argmax(1).ravel()
        return (found == labels[held_out])[hidden[held_out] == HIDDEN].mean()

    before, after = unseen_accuracy(initial.params), unseen_accuracy(parallel.unreplicate(state).params)
    assert 0.4 < before < 0.9
    assert after < before - 0.1 if harms else after > before - 0.02, (before, after)


@pytest.mark.slow
def test_the_stand_in_replays_the_real_embeddings(samples, tmp_path):
    real = Embeddings.read(samples / "clip-embeddings" / "coco.npz")
    write_clip(real, tmp_path / "clip")
    write_scenes(real, 0, tmp_path / "scenes", (1, 1))
    clip = load_clip(tmp_path / "clip")
    assert (encode_sentences(clip, clip.params, real.names) * real.texts).sum(1).min() > 0.999
    pixels = np.asarray(read_photo(tmp_path / "scenes/images/val/0.png"))
    patches = encode_images(clip, clip.params, np.stack([pixels, pixels[:, ::-1]])).patches[:, -1]
    np.testing.assert_allclose(patches[1, :, ::-1], patches[0], atol=1e-5)
    cosines = patches[0] @ real.photos.T
    truth = np.asarray(read_photo(tmp_path / "scenes/masks/val/0.png"))[::20, ::20, 0]
    np.testing.assert_array_equal(real.labels[cosines.argmax(-1)], truth)
    assert cosines.max(-1).min() > 0.9
