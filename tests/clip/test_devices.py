"""Precision, attention and placement on devices that are stood in for."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from tests import helpers, oracle
from zegot_jax import ZegotError
from zegot_jax.clip import attention
from zegot_jax.clip.image import encode_images
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.placement import placed
from zegot_jax.clip.precision import Hardware, choose_precision

T4, A100 = Hardware("gpu", "Tesla T4", (7, 5)), Hardware("gpu", "A100", (8, 0))


def test_auto_takes_what_the_device_has():
    devices = [Hardware.here(), T4, A100, Hardware("gpu", "B200", (10, 0)), Hardware("tpu", "v5e")]
    assert [choose_precision("auto", device) for device in devices] == ["float32"] * 2 + ["bfloat16"] * 3


def test_a_precision_that_the_device_lacks_is_named(clip_folder, monkeypatch):
    monkeypatch.setattr(Hardware, "here", lambda: T4)
    with pytest.raises(ZegotError, match="Tesla T4 lacks"):
        load_clip(clip_folder, "bfloat16")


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


def test_the_tower_calls_fused_attention_in_each_block(clip, monkeypatch):
    calls = []
    monkeypatch.setattr(attention, "_fused", lambda *inputs: calls.append(inputs[0].shape) or inputs[0])
    pixels = jax.ShapeDtypeStruct((1, 256, 256, 3), np.uint8)
    jax.eval_shape(
        functools.partial(encode_images, dataclasses.replace(clip, fused_attention=True)), clip.params, pixels
    )
    assert calls == [(1, 1025, 2, 16)] * 3


def test_a_placed_clip_has_narrow_matrices_the_same_fingerprint_and_nearly_the_same_features(clip, clip_folder):
    narrow, image = placed(load_clip(clip_folder, "bfloat16")), helpers.noise(32, 32)
    assert narrow.params["visual_projection"]["kernel"].dtype == jnp.bfloat16
    assert narrow.fingerprint == clip.fingerprint
    patches = jax.jit(functools.partial(encode_images, narrow))(narrow.params, image[None]).patches[0]
    assert 0.999 < (patches * oracle.image_features(clip, image)[0]).sum(-1).min() < 0.999999
