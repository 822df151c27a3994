import jax
import numpy as np

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import Segmenter
from zegot_jax.guide.guidance import Guidance, guided


def test_like_patches_share_their_probabilities_and_the_layer_is_a_term_of_its_own():
    two_things = np.float32([[[[1, 0], [2, 0], [3, 0], [-1, 0]]]])
    first_class = np.float32([0.9, 0.9, 0.3, 0.2])
    logits, layer = np.log([first_class, 1 - first_class])[None, :, None], np.ones((1, 2, 1, 4), np.float32)
    spread, own = jax.jit(guided)([0.25 * logits, 0.75 * logits], Guidance(two_things, layer))
    np.testing.assert_allclose(np.exp(spread[0, 0, 0]), [0.7, 0.7, 0.7, 0.2], atol=1e-5)
    np.testing.assert_array_equal(own, layer)


def test_an_untrained_clips_labels_are_spread_too(clip_folder, tmp_path):
    photo, names = helpers.noise(32, 32), ["cat", "sky"]
    alone, with_guide = (
        Segmenter.from_clip(clip_folder, readout="plain", guide=guide).predict(photo, names, probabilities=True)[0]
        for guide in (None, write_guide(tmp_path))
    )
    before, after = alone.probabilities[..., 0], with_guide.probabilities[..., 0]
    assert before.min() < after.min() <= after.max() < before.max()  # each is a mean of others
