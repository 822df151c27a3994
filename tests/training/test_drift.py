import numpy as np
import pytest

from zegot_jax.training.drift import text_drift, weight_for

STOCK = np.eye(3, dtype=np.float32)[:2]


def test_only_a_move_of_one_class_against_the_others_costs():
    apart = [[[1, 0, 1], [1, 0, -1]], [[0, 1, 0], [0, 1, 0]]]  # each class's mean is where it was
    together = [[[0.6, 0, 0.8]] * 2, [[-0.4, 1, 0.8]] * 2]
    turned = [[[0, 0, 1]] * 2, [[0, 1, 0]] * 2]  # the first moves by √2, so each is √2 / 2 from the mean move
    assert text_drift(np.float32([apart, turned]), STOCK).tolist() == pytest.approx([0, 0.5])
    shifted = np.float32(together)[:, 0] / np.linalg.norm(np.float32(together)[:, 0], axis=1, keepdims=True)
    assert text_drift(np.float32([together]), shifted - np.float32([0.3, 0, 0.1])) == pytest.approx(0, abs=1e-6)


def test_it_weakens_only_with_many_photos():
    assert [weight_for(2.5, photos) for photos in (0, 20, 2000, 10_000)] == [2.5, 2.5, 2.5, 0.5]
