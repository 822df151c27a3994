import numpy as np

from zegot_jax.guide.guidance import for_prediction, initial_layer, layer_logits


def test_a_prediction_favours_small_classes_and_gives_a_new_name_the_layers_best_logit():
    layer = initial_layer(1, np.array([32_000, 1000, 0, 1])) | {"kernel": np.float32([[1, 0, -1, 0]])}
    patches = np.float32([1, -2]).reshape(1, 1, 2, 1)
    logits = layer_logits(layer, patches)
    np.testing.assert_array_equal(logits[0, :, 0], [[3, -6], [0, 0], [-3, 6], [0, 0]])
    small, capped = np.log(4), 1.2 * np.log(10)  # 32 and 1,000 to the power of 0.4
    predicted = for_prediction(layer, logits, np.array([3, -1, 1, 2]))[0, :, 0]
    np.testing.assert_allclose(predicted, [[capped] * 2, [3, 6], [small] * 2, [-3, 6]], rtol=1e-6)


def test_an_untrained_clip_refuses_a_guide_and_does_not_ignore_it(zegot):
    status, output = zegot("evaluate", "--clip", "mini", "--config", "demo", "--guide", "facebook/dinov2-small")
    assert (status, "--clip alone uses none" in output) == (2, True)
