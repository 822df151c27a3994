import jax
import numpy as np

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import Segmenter
from zegot_jax.guide.guidance import Guidance, for_prediction, guidance, guided, initial_layer


def test_with_no_layer_like_patches_share_their_probabilities():
    two_things = np.float32([[[[1, 0], [2, 0], [3, 0], [-1, 0]]]])
    first_class = np.float32([0.9, 0.9, 0.3, 0.2])
    logits = np.log([first_class, 1 - first_class])[None, :, None]
    (spread,) = jax.jit(guided)([0.25 * logits, 0.75 * logits], Guidance(two_things, None))
    np.testing.assert_allclose(np.exp(spread[0, 0, 0]), [0.7, 0.7, 0.7, 0.2], atol=1e-5)


def test_a_prediction_favours_small_classes_and_gives_a_new_name_the_layers_best_logit():
    layer = initial_layer(1, np.array([32_000, 1000, 0, 1])) | {"kernel": np.float32([[1, 0, -1, 0]])}
    patches = np.float32([1, -2]).reshape(1, 1, 2, 1)
    np.testing.assert_array_equal(guidance(layer, patches).logits[0, :, 0], [[3, -6], [0, 0], [-3, 6], [0, 0]])
    small, capped = np.log(4), 1.2 * np.log(10)  # 32 and 1,000 to the power of 0.4
    predicted = for_prediction(layer, patches, np.array([3, -1, 1, 2])).logits[0, :, 0]
    np.testing.assert_allclose(predicted, [[capped] * 2, [3, 6], [small] * 2, [-3, 6]], rtol=1e-6)


def test_an_untrained_clips_labels_are_spread_too(clip_folder, tmp_path):
    photo, names = helpers.noise(32, 32), ["cat", "sky"]
    alone, with_guide = (
        Segmenter.from_clip(clip_folder, readout="plain", guide=guide).predict(photo, names, probabilities=True)[0]
        for guide in (None, write_guide(tmp_path))
    )
    before, after = alone.probabilities[..., 0], with_guide.probabilities[..., 0]
    assert before.min() < after.min() <= after.max() < before.max()  # each is a mean of others
