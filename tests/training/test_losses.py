import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests import oracle
from tests.training.stepping import CLASSES, SEEN
from zegot_jax.classes import HIDDEN, UNSURE, VOID
from zegot_jax.training import losses
from zegot_jax.training.pixel_sums import PixelTerms, pixel_sums


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("grid", "size"), [((3, 5), (42, 70)), ((6, 2), (51, 17)), ((1, 1), (8, 8))])
@pytest.mark.accelerator
def test_both_forms_of_the_loss_and_its_gradient_equal_the_plain_ones_at_any_size(request, grid, size, whole):
    if whole:
        request.getfixturevalue("accelerator_forms")
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(0, 3, (2, 5, *grid)), rng.choice([*SEEN, VOID, HIDDEN], (2, *size))

    def plain(z):
        return oracle.loss([oracle.resize(np.moveaxis(image, 0, -1), *size) for image in z], labels, SEEN)

    @jax.jit
    @jax.value_and_grad
    def banded(z):
        truth = jnp.asarray(labels)
        terms, _ = losses.zegot_loss(z, truth, jnp.asarray(~CLASSES.is_unseen), losses.count_labelled(truth >= 0))
        return terms["cross_entropy"] + 20 * terms["focal"] + terms["dice"]

    value, gradient = banded(logits)
    assert value == pytest.approx(plain(logits), rel=1e-5)
    for step in 1e-5 * rng.normal(size=(3, *logits.shape)):
        assert (gradient * step).sum() == pytest.approx((plain(logits + step) - plain(logits - step)) / 2, rel=1e-3)
    assert all(np.isfinite(part).all() for part in banded(logits * 1e3))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.accelerator
def test_any_terms_get_the_sums_and_the_gradient_of_plain_autodiff(request, whole):
    if whole:
        request.getfixturevalue("accelerator_forms")
    rng, active = np.random.default_rng(0), jnp.asarray(~CLASSES.is_unseen)
    logits, labels = jnp.asarray(rng.normal(size=(2, 5, 4, 3))), jnp.asarray(rng.choice([*SEEN, VOID], (2, 32, 9)))
    weights = {name: rng.normal(size=(2, 5)) for name in ("own", "each")}
    terms = PixelTerms(
        lambda logit, log_softmax: {"own": jnp.sin(logit) * log_softmax**2},
        lambda logit, is_own_class: {"each": jnp.tanh(logit - is_own_class)},
        void_is_negative=True,
    )

    def plain(logits):
        full, kept = jax.image.resize(logits, (2, 5, 32, 9), "bilinear"), active[:, None, None]
        own = labels[:, None] == jnp.arange(5)[:, None, None]
        log_softmax = full - jax.nn.logsumexp(full, 1, keepdims=True, where=kept)
        maps = {"own": own * terms.on_own_class(full, log_softmax)["own"], "each": kept * jnp.tanh(full - own)}
        return {name: values.sum((2, 3)) for name, values in maps.items()}

    def with_gradient(sums_of):
        sums, pullback = jax.vjp(sums_of, logits)
        return sums, pullback(jax.tree.map(jnp.float32, weights))

    found = jax.jit(with_gradient, static_argnums=0)(lambda logits: pixel_sums(terms, logits, labels, active))
    expected = jax.jit(with_gradient, static_argnums=0)(plain)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-3), found, expected)


@pytest.mark.parametrize("form", losses.FORMS)
def test_no_loss_learns_from_a_pixel_that_the_search_is_unsure_of(form):
    labels = jnp.array([[[0, UNSURE, VOID, 1]]])

    def total(logits):
        terms, _ = losses.FORMS[form](logits, labels, jnp.ones(2, bool), losses.count_labelled(labels >= 0))
        return sum(terms.values())

    learns = jax.jit(jax.grad(total))(jnp.zeros((1, 2, 1, 4))).any((0, 1, 2))
    assert learns.tolist() == [True, False, form == "otseg", True]


def test_a_logit_of_exactly_zero_has_its_true_slope():
    slopes = jax.jacobian(losses._sigmoid_and_softplus)(jnp.float32(0))
    np.testing.assert_allclose(slopes, [0.25, 0.5])


def test_an_accelerator_gets_no_gather_or_scatter_over_the_pixels():
    """With one gather a TPU moves twenty times the bytes for the loss, and a GPU's scatter is not repeatable."""

    def total(logits, labels):
        return sum(losses.zegot_loss(logits, labels, jnp.ones(5, bool), losses.count_labelled(labels >= 0))[0].values())

    traced = jax.jit(jax.value_and_grad(total)).trace(
        np.zeros((2, 5, 4, 4), np.float32), np.zeros((2, 32, 32), np.int32)
    )
    on_cpu, on_tpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "tpu"))
    assert [(name in on_cpu, name in on_tpu) for name in ("gather", "scatter")] == [(True, False)] * 2
