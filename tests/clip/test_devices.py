"""Precision, attention and placement on devices that are stood in for."""

import copy
import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from tests import helpers, oracle
from zegot_jax import ZegotError
from zegot_jax.benchmarks.compilers import Programs
from zegot_jax.clip.for_benchmarks import shapes_only_clip, vit_b16_config
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.model import Hardware, choose_precision
from zegot_jax.clip.towers import attention
from zegot_jax.clip.towers.image import encode_images
from zegot_jax.clip.towers.text import encode_texts, pack_texts

T4, A100 = Hardware("gpu", "Tesla T4", (7, 5)), Hardware("gpu", "A100", (8, 0))


def test_auto_takes_what_the_device_has():
    devices = [Hardware.here(), T4, A100, Hardware("gpu", "B200", (10, 0)), Hardware("tpu", "v5e")]
    assert [choose_precision("auto", device) for device in devices] == ["float32"] * 2 + ["bfloat16"] * 3


def test_a_precision_that_the_device_lacks_is_named(clip_folder, monkeypatch):
    monkeypatch.setattr(Hardware, "here", lambda: T4)
    with pytest.raises(ZegotError, match="Tesla T4 lacks"):
        load_clip(clip_folder, "bfloat16")


@pytest.mark.accelerator
@pytest.mark.parametrize("form", [attention._head_by_head, attention._scoring_twice])
def test_each_form_of_attention_equals_numpy(form):
    rng = np.random.default_rng(0)
    (queries, keys, values), bias = rng.normal(0, 2, (3, 2, 9, 3, 4)), rng.normal(size=(9, 9))
    expected = np.einsum("bhqt,bthd->bqhd", softmax(np.einsum("bqhd,bthd->bhqt", queries, keys) / 2 + bias, -1), values)

    def with_gradient(function):
        return jax.jit(lambda *x: (function(*x), jax.grad(lambda *y: (function(*y) ** 2).sum(), (0, 1, 2))(*x)))

    (found, gradient), (_, stock) = (
        with_gradient(function)(queries, keys, values, bias) for function in (form, jax.nn.dot_product_attention)
    )
    np.testing.assert_allclose(found, expected, atol=2e-5)
    np.testing.assert_allclose(gradient, stock, atol=2e-4)


@pytest.mark.parametrize(
    ("fused", "message"),
    [
        (attention._fused, "Fused attention is not used"),  # this machine has no cuDNN
        (lambda q, k, v: jax.nn.dot_product_attention(q, v, k), "differs from the plain form"),
        (lambda q, k, v: jax.nn.dot_product_attention(jax.lax.stop_gradient(q), k, v), "differs from the plain form"),
        (lambda q, k, v: q * jnp.nan, "differs from the plain form"),
        (functools.partial(attention._scoring_twice, bias=None), None),
    ],
)
def test_fused_attention_is_used_only_if_it_passes_its_check(clip_folder, monkeypatch, caplog, fused, message):
    monkeypatch.setattr(Hardware, "here", lambda: A100)
    monkeypatch.setattr(attention, "_fused", fused)
    monkeypatch.setattr(attention, "_CHECKED_TOKENS", 33)
    attention.fused_attention_works.cache_clear()
    clip = load_clip(clip_folder, "auto")
    assert placed(clip).fused_attention == (message is None)
    assert message in caplog.text if message else not caplog.text
    assert not placed(clip, fused_attention=False).fused_attention


@pytest.fixture
def cudnn_installed(monkeypatch):
    """All else that JAX demands of a fused call is checked as on a GPU."""
    monkeypatch.setattr("jax._src.cudnn.fused_attention_stablehlo.check_cudnn_version", lambda: 91000)


def cudnn_calls(traced):
    """Each kind of call, with the number of tokens that it is given."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return set(re.findall(r"__cudnn\$fmha(\w+).*? : \(tensor<\d+x(\d+)x", text))


def test_jax_accepts_the_start_up_check(cudnn_installed):
    inputs = [jax.ShapeDtypeStruct((2, attention._CHECKED_TOKENS, 12, 64), jnp.bfloat16)] * 4
    found = cudnn_calls(attention._with_gradients(attention._fused).trace(*inputs))
    assert found == {("Softmax", "1025"), ("Softmax", "1026"), ("SoftmaxBackward", "1026")}


def test_prediction_calls_cudnn_and_still_has_every_derivative(cudnn_installed, clip):
    fused = attention.with_every_derivative(dataclasses.replace(clip, fused_attention=True)).fused_attention
    tokens = jnp.asarray(np.random.default_rng(0).standard_normal((1, 513, 16)), jnp.bfloat16)

    def total(tokens, fused):
        return (attention.attend(tokens, tokens, tokens, 2, fused=fused).astype(jnp.float32) ** 2).sum()

    def slope_and_curvature(fused):
        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(lambda y: total(y, fused)), (x,), (x,))[1])(tokens)

    assert cudnn_calls(jax.jit(total, static_argnums=1).trace(tokens, fused)) == {("Softmax", "513")}
    for found, plain in zip(slope_and_curvature(fused), slope_and_curvature(False), strict=True):
        assert np.linalg.norm(np.float32(found - plain)) < 0.03 * np.linalg.norm(np.float32(plain))
    assert attention.with_every_derivative(clip) is clip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prompts", "expected"),
    [
        (0, {("Softmax", "1025")}),
        (10, {("Softmax", "1036"), ("SoftmaxBackward", "1036")}),
    ],
)
def test_the_real_step_calls_cudnn(cudnn_installed, prompts, expected):
    config = helpers.configured("voc", {"batch_size": 2 * jax.device_count(), "model.visual_prompts": prompts})
    clip = dataclasses.replace(shapes_only_clip(vit_b16_config(), "bfloat16"), fused_attention=True)
    programs = Programs(config, clip, jax.devices())
    assert expected <= cudnn_calls(programs.training()) <= expected | {("Softmax", str(1025 + prompts))}
    assert cudnn_calls(programs.inference()) == {("Softmax", str(1025 + prompts))}


@pytest.mark.parametrize("tokens", [8, 9])
def test_padding_changes_neither_attention_nor_its_gradient(monkeypatch, tokens):
    plain = jax.nn.dot_product_attention
    monkeypatch.setattr(jax.nn, "dot_product_attention", lambda *x, implementation, **lengths: plain(*x, **lengths))
    inputs = np.random.default_rng(0).standard_normal((4, 2, tokens, 3, 4), np.float32)
    found, expected = (attention._with_gradients(form)(*inputs) for form in (attention._fused, plain))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("readout", "side"), [("plain", 32), ("naclip", 256), ("scclip", 32)])
def test_float32_towers_ask_for_full_precision_in_every_product(clip, readout, side):
    architecture = copy.deepcopy(clip.config)
    architecture.vision_config.num_hidden_layers = 12 if readout == "scclip" else 2
    clip = shapes_only_clip(architecture, "float32")

    def total(pixels, context, params):
        texts = encode_texts(clip, params, pack_texts(clip, ["cat"], 2), context)
        return encode_images(clip, params, pixels, readout).patches.sum() + texts.sum()

    traced = jax.jit(jax.value_and_grad(total, (0, 1) if readout == "plain" else 1)).trace(
        np.zeros((1, side, side, 3), np.float32), np.zeros((1, 2, 32), np.float32), clip.params
    )
    products = re.findall(r"dot_general.*", traced.lower(lowering_platforms=("cuda", "tpu")).as_text())
    assert len(products) > 20
    assert [product for product in products if "[HIGHEST, HIGHEST]" not in product] == []


@pytest.mark.accelerator
def test_a_placed_clip_has_narrow_matrices_the_same_fingerprint_and_nearly_the_same_features(clip, clip_folder):
    narrow, image = placed(load_clip(clip_folder, "bfloat16")), helpers.noise(32, 32)
    assert narrow.params["visual_projection"]["kernel"].dtype == jnp.bfloat16
    assert narrow.fingerprint == clip.fingerprint
    patches = jax.jit(functools.partial(encode_images, narrow))(narrow.params, image[None]).patches[0]
    assert 0.999 < (patches * oracle.image_features(clip, image)[0]).sum(-1).min() < 0.999999


def test_a_cpu_keeps_no_attention_weights_for_the_backward_pass():
    heads, length = 16, 512
    tokens = jax.ShapeDtypeStruct((1, length, 2 * heads), jnp.float32)
    gradient = jax.jit(jax.grad(lambda x: (attention.attend(x, x, x, heads) ** 2).sum()))
    all_weights = 4 * heads * length**2
    assert gradient.lower(tokens).compile().memory_analysis().temp_size_in_bytes < all_weights / 2
