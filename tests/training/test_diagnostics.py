import jax
import pytest

from zegot_jax.clip.towers.image import ImageFeatures
from zegot_jax.model.zegot import Outputs
from zegot_jax.mpot import Transport
from zegot_jax.training.diagnostics import diagnostics
from zegot_jax.training.measures import combine, tabulate


def of_one_image(text, plan, error, unconverged):
    text, plan, error, unconverged = (jax.numpy.array([value], "float32") for value in (text, plan, error, unconverged))
    outputs = Outputs(None, None, text[:, None], None, Transport(plan, error, None, None), unconverged)
    return diagnostics(ImageFeatures(None, text[:, 0]), outputs, jax.numpy.zeros((1, 2, 2), int))


def test_two_parts_give_the_worst_error_the_means_and_the_total_count():
    alike = of_one_image([[1, 0], [1, 0]], [[0.25, 0.25], [0.25, 0.25]], 0.1, 2)
    apart = of_one_image([[1, 0], [0, 1]], [[0.5, 0], [0, 0.5]], 0.3, 5)
    both = combine(alike, jax.numpy.stack([tabulate(alike), tabulate(apart)])).values
    expected = {"marginal_error": 0.3, "prompt_similarity": 0.5, "plan_entropy": 0.5, "unconverged_plans": 7}
    assert {name: float(both[name]) for name in expected} == pytest.approx(expected)
