import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zegot_jax.mpot import transport_plan
from zegot_jax.mpot.assignment import assignment_plan
from zegot_jax.mpot.schur import coupling, solve_positive_definite


@pytest.mark.parametrize("count", [1, 2, 4, 33])
@pytest.mark.parametrize("condition", [10, 1e5])
def test_solutions_equal_numpys(count, condition):
    random = np.random.default_rng(count)
    bases = np.linalg.qr(random.normal(size=(20, count, count)))[0]
    matrices = np.float32(bases * np.geomspace(1, 1 / condition, count) @ bases.swapaxes(1, 2))
    sides = random.standard_normal((20, count), np.float32)
    found = jax.jit(jax.vmap(solve_positive_definite))(matrices, sides)
    expected = np.linalg.solve(np.float64(matrices), sides[..., None])[..., 0]
    errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 3e-7 * condition


def test_both_forms_of_the_coupling_equal_numpys(request):
    weights, factors = np.random.default_rng(0).random((4, 50), np.float32), np.linspace(1, 2, 50, dtype=np.float32)
    expected = (weights * factors**2) @ weights.T
    np.testing.assert_allclose(jax.jit(coupling)(weights, factors), expected, rtol=1e-5)
    request.getfixturevalue("accelerator_forms")
    np.testing.assert_allclose(jax.jit(coupling)(weights, factors), expected, rtol=1e-5)


@pytest.mark.slow
def test_both_passes_lower_for_a_gpu_and_a_tpu():
    def work(scores, epsilon, weights):
        out = transport_plan(scores, epsilon, pixel_weights=weights, method="ott_schur")
        return (out.plan * scores).sum() + out.cost.sum()

    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((200, 4, 1024), (200,), (1024,))]
    exported = jax.export.export(jax.jit(jax.grad(work, (0, 1, 2))), platforms=("cuda", "tpu"))(*shapes)
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("plan", [lambda scores: transport_plan(scores).plan, assignment_plan])
def test_no_lapack_call_can_deadlock_a_large_batch(plan):
    work = jax.jit(jax.value_and_grad(lambda scores: (plan(scores) * scores).sum()))
    text = work.lower(jax.ShapeDtypeStruct((20_000, 4, 16), jnp.float32)).as_text()
    assert re.findall(r"custom_call @([\w.]+)", text) == []
