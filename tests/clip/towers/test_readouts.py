import dataclasses
import functools
import re
import shutil

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax
from transformers import CLIPConfig

from tests.helpers import noise
from tests.oracle import block, dense, layer_norm, resize, unit
from zegot_jax import ZegotError
from zegot_jax.clip.for_benchmarks import random_clip
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.towers.image import encode_images
from zegot_jax.clip.towers.readouts import _outliers, best_readout, check_readout, read_patches

HEADS, WIDTH = 2, 16
NEW = ["sclip", "naclip", "scclip"]


@pytest.fixture(scope="module")
def of_depth(clip):
    @functools.cache
    def make(depth):
        vision = {"hidden_size": WIDTH, "intermediate_size": 24, "num_attention_heads": HEADS}
        vision |= {"num_hidden_layers": depth, "patch_size": 4, "image_size": 16}
        config = CLIPConfig(text_config=clip.config.text_config.to_dict(), vision_config=vision, projection_dim=8)
        return random_clip(config, clip.tokenizer)

    return make


def attended(p, x, weights_of):
    q, k, v = (np.split(dense(p["self_attn"][f"{n}_proj"], layer_norm(p["layer_norm1"], x)), HEADS, 1) for n in "qkv")
    heads = [weights_of(q, k) @ v for q, k, v in zip(q, k, v, strict=True)]
    return dense(p["self_attn"]["out_proj"], np.hstack(heads))


def self_attention(a, bias=0):
    return softmax(a @ a.T / np.sqrt(a.shape[1]) + bias, axis=1)


def sclip(p, h, places):
    x = h[-1] + attended(p, h[-1], lambda q, k: self_attention(q) + self_attention(k))
    hidden = dense(p["mlp"]["fc1"], layer_norm(p["layer_norm2"], x))
    return (x + dense(p["mlp"]["fc2"], hidden * expit(1.702 * hidden)))[1:]


def naclip(p, h, places):
    bias = np.zeros((len(places) + 1,) * 2)
    bias[1:, 1:] = np.exp(-cdist(places, places, "sqeuclidean") / 50)
    return attended(p, h[-1], lambda q, k: self_attention(k, bias))[1:]


def find_outliers(x):
    if len(x) == 1:
        return np.array([False])
    distances = cdist(x, x, "sqeuclidean")
    nearest = np.argsort(distances, axis=1)[:, 1:31]
    radii = distances[np.arange(len(x)), nearest[:, -1]]
    scores = (radii[:, None] / radii[nearest]).mean(1)
    return scores > np.percentile(scores, 95) + 1e-9  # tied scores differ in their last bits


def scclip(p, h, places):
    shallow, middle, summed, share = (4, 9, h[4:11], 0.3) if len(h) == 12 else (7, 17, h[9:20], 0.1)
    outliers = find_outliers(h[-1][1:])
    donors = (cdist(places, places, "chebyshev") == 1) & ~outliers

    def repair(x):
        return np.array([x[near].mean(0) if outliers[i] and near.any() else x[i] for i, near in enumerate(donors)])

    def aggregate(cosines, x):
        kept = cosines * (cosines >= 0.4)
        return kept / (kept.sum(1, keepdims=True) + 1e-6) @ x

    early, late = (unit(x) @ unit(x).T for x in (h[shallow][1:], repair(h[middle][1:])))
    logits = 3 * (late - late.mean())
    shared = softmax(np.where(logits < 0, -np.inf, logits), axis=1)
    branches = [(aggregate(late, repair(h[-1][1:])), h[-1][0]), (sum(summed)[1:], sum(summed)[0])]
    results = [attended(p, z, lambda q, k: (shared + self_attention(k)) / 2) + share * c for z, c in branches]
    return sum(aggregate(early, result) for result in results)


def by_hand(clip, readout, states, grid):
    last = clip.params["vision_model"]["encoder"]["layers"][str(clip.num_layers - 1)]
    transcription = {"sclip": sclip, "naclip": naclip, "scclip": scclip}[readout]
    return transcription(last, list(states.astype(float)), np.array(list(np.ndindex(grid))))


def last_block(clip, readout, states, grid):
    def read(params, states):
        return read_patches(readout, clip.bind(params).vision_model.encoder.layers.layers[-1], list(states), grid)

    return jax.jit(read)(clip.params, states)


def random_states(depth, grid):
    """[depth, 2 windows, tokens, width]"""
    return np.random.default_rng(0).normal(0.3, 1, (depth, 2, 1 + grid[0] * grid[1], WIDTH)).astype(np.float32)


# With 41 patches the percentile falls on a score. From 512 tokens, attention goes head by head.
@pytest.mark.parametrize(
    ("readout", "depth", "grid"),
    [
        *(pytest.param(readout, 12, (7, 9), marks=pytest.mark.accelerator) for readout in NEW),
        *((readout, 12, (1, 1)) for readout in NEW),
        *(("scclip", 12, grid) for grid in [(1, 2), (3, 2), (41, 1)]),
        ("scclip", 24, (6, 8)),
        pytest.param("naclip", 12, (19, 27), marks=pytest.mark.accelerator),
    ],
)
def test_each_window_of_a_batch_equals_numpy_on_it_alone(of_depth, readout, depth, grid):
    clip, states = of_depth(depth), random_states(depth, grid)
    expected = [by_hand(clip, readout, window, grid) for window in states.swapaxes(0, 1)]
    np.testing.assert_allclose(last_block(clip, readout, states, grid), expected, atol=5e-5)


def test_an_outlier_among_outliers_is_left_as_it_is(of_depth):
    clip, grid = of_depth(12), (1, 70)
    states = random_states(12, grid)
    states[-1, :, 1:4] *= 5
    assert find_outliers(states[-1, 0, 1:])[:3].all()
    expected = by_hand(clip, "scclip", states[:, 0], grid)
    np.testing.assert_allclose(last_block(clip, "scclip", states, grid)[0], expected, atol=5e-5)


@pytest.mark.parametrize("count", [2, 6, 16, 21])
def test_the_two_farthest_patches_of_a_small_window_tie_and_neither_is_an_outlier(count):
    """Each patch has all others for neighbours, so a score depends on the radius alone, and those two share theirs."""
    windows = np.random.default_rng(0).normal(0.3, 1, (200, count, WIDTH)).astype(np.float32)
    assert not jax.jit(_outliers)(windows).any()


def test_rounding_makes_no_outlier_among_equal_patches():
    rng = np.random.default_rng(0)
    two_colours = np.repeat(rng.normal(size=(50, 2, WIDTH)), 40, axis=1)
    assert not jax.jit(_outliers)(np.float32(two_colours * rng.normal(1, 1e-7, two_colours.shape))).any()


def test_identical_patches_give_what_one_alone_gives(of_depth):
    clip, single = of_depth(12), random_states(12, (1, 1))
    flat = np.repeat(single, [1, 63], axis=2)
    expected = np.repeat(last_block(clip, "scclip", single, (1, 1)), 63, axis=1)
    np.testing.assert_allclose(last_block(clip, "scclip", flat, (7, 9)), expected, atol=5e-5)


@pytest.mark.parametrize("readout", NEW)
def test_bfloat16_stays_close(of_depth, readout):
    clip, grid = dataclasses.replace(of_depth(12), precision="bfloat16"), (7, 9)
    states = random_states(12, grid)
    ours = np.asarray(last_block(clip, readout, states, grid)[0], float)
    assert 1e-5 < np.abs(unit(ours) - unit(by_hand(clip, readout, states[:, 0], grid))).max() < 0.03


@pytest.mark.parametrize("readout", NEW)
def test_from_pixels_only_the_last_patches_change(of_depth, readout):
    clip, image, grid = of_depth(12 if readout == "scclip" else 2), noise(24, 32), (6, 8)
    tower = clip.params["vision_model"]
    embeddings, table = tower["embeddings"], tower["embeddings"]["position_embedding"]["embedding"]
    tiles = ((image / 255 - clip.pixel_mean) / clip.pixel_std).reshape(6, 4, 8, 4, 3)
    patches = np.einsum("haxbc,abcd->hxd", tiles, embeddings["patch_embedding"]["kernel"])
    patches += resize(table[1:].reshape(4, 4, -1), *grid)
    h = [layer_norm(tower["pre_layrnorm"], np.vstack([embeddings["class_embedding"] + table[0], *patches]))]
    for index in range(clip.num_layers):
        h.append(block(tower["encoder"]["layers"][str(index)], h[-1], HEADS))

    def project(tokens):
        return unit(dense(clip.params["visual_projection"], layer_norm(tower["post_layernorm"], tokens)))

    ours = jax.jit(functools.partial(encode_images, clip, readout=readout, last_layers=2))(clip.params, image[None])
    expected = project(np.stack([h[-2][1:], by_hand(clip, readout, np.stack(h[:-1]), grid)]))
    np.testing.assert_allclose(ours.patches.reshape(expected.shape), expected, atol=2e-5)
    np.testing.assert_allclose(ours.pooled[0], project(h[-1][0]), atol=2e-5)


@pytest.mark.parametrize("readout", NEW)
def test_accelerators_need_no_callback_and_no_solver(of_depth, readout):
    clip = dataclasses.replace(of_depth(12 if readout == "scclip" else 2), precision="bfloat16")
    encode = jax.jit(functools.partial(encode_images, clip, readout=readout, last_layers=1))
    program = jax.export.export(encode, platforms=["cuda", "tpu"])(clip.params, noise(92, 96)[None]).mlir_module()
    assert "dot_general" in program
    assert set(re.findall(r"custom_call @([\w.]+)", program)) <= {"mhlo.topk"}


@pytest.fixture(scope="module")
def authors_clip(samples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("readouts")
    for name in ("random_clip.safetensors", "open_clip_config.json"):
        (folder / name).symlink_to(samples / "readouts" / name)
    shutil.copy(samples / "clip-vit-base-patch16" / "tokenizer.json", folder)
    return load_clip(folder)


@pytest.mark.parametrize("readout", ["plain", *NEW])
def test_each_readout_equals_its_authors(samples, authors_clip, readout):
    expected = np.load(samples / "readouts" / "expected.npz")
    encode = jax.jit(functools.partial(encode_images, authors_clip, readout=readout, last_layers=1))
    np.testing.assert_allclose(
        encode(authors_clip.params, expected["pixels"]).patches[:, 0], expected[readout], atol=1e-4
    )


def test_the_depth_decides_the_best_readout(of_depth, clip):
    assert [best_readout(each) for each in (clip, of_depth(12), of_depth(24))] == ["naclip", "scclip", "scclip"]
    with pytest.raises(ZegotError, match=r"12 or 24 blocks.* has 3\. Use 'naclip'"):
        encode_images(clip, clip.params, noise(8, 8)[None], "scclip")
    with pytest.raises(ZegotError, match="'sc-clip'; choose one of"):
        check_readout(clip, "sc-clip")
