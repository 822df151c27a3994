import jax
import numpy as np
import pytest
from scipy.special import softmax

from tests.helpers import noise
from zegot_jax.clip.conventions import PIXEL_MEAN, PIXEL_STD
from zegot_jax.inference import refinement

affinities_of = jax.jit(refinement.pixel_affinities, static_argnums=1)
refine = jax.jit(refinement.refine)


def by_hand(photo, scores, dilations):
    """Pixel by pixel in float64, as one matrix over all pairs of pixels."""
    height, width = photo.shape[:2]
    mixing = np.zeros((height, width, height, width))
    steps = np.array([(d * (i - 1), d * (j - 1)) for d in dilations for i, j in np.ndindex(3, 3)])
    around = steps.any(1)
    for y, x in np.ndindex(height, width):
        rows, columns = np.clip(steps + np.array([y, x]), 0, (height - 1, width - 1)).T
        window = photo[rows, columns].astype(float)
        contrast = np.abs(window[around] - photo[y, x]) / (1e-8 + 0.1 * window.std(0, ddof=1))
        np.add.at(mixing[y, x], (rows[around], columns[around]), softmax(-contrast.mean(1)))
    ten_times = np.linalg.matrix_power(mixing.reshape(height * width, -1), 10)
    return (scores.reshape(len(scores), -1) @ ten_times.T).reshape(scores.shape)


@pytest.mark.parametrize(("size", "dilations"), [((13, 22), (1, 2, 4)), ((5, 9), (8, 16)), ((1, 1), (1,))])
def test_refinement_equals_numpy(size, dilations):
    photo = noise(*size)
    photo[:, :12, 0] = 255  # a flat region has no spread to divide by
    scores = np.random.default_rng(0).random((3, *size), np.float32)
    ours = refine(scores, affinities_of(photo, dilations))
    np.testing.assert_allclose(ours, by_hand(photo, scores, dilations), atol=1e-5)


@pytest.mark.accelerator
def test_the_form_for_an_accelerator_equals_numpy(accelerator_forms):
    photo, scores = noise(6, 7), np.random.default_rng(0).random((3, 6, 7), np.float32)
    np.testing.assert_allclose(refine(scores, affinities_of(photo, (1,))), by_hand(photo, scores, (1,)), atol=1e-5)


def test_chunks_of_classes_share_the_affinities():
    scores = np.random.default_rng(0).random((5, 13, 22), np.float32)
    affinities = affinities_of(noise(13, 22), (1, 2, 4))
    chunks = [refine(chunk, affinities) for chunk in (scores[:3], scores[3:])]
    np.testing.assert_allclose(np.concatenate(chunks), refine(scores, affinities), atol=1e-6)


@pytest.mark.parametrize("normalised", [True, False])
def test_refinement_equals_the_authors(samples, normalised):
    expected = np.load(samples / "readouts" / "expected.npz")
    photo = expected["pixels"][0, 80:144, 80:144]
    affinities = affinities_of((photo / 255 - PIXEL_MEAN) / PIXEL_STD if normalised else photo, refinement.DILATIONS)
    ours = refine(expected["pamr_scores"].transpose(2, 0, 1), affinities)
    np.testing.assert_allclose(ours.transpose(1, 2, 0), expected["pamr_refined"], atol=1e-4)
