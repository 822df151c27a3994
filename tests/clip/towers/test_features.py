import dataclasses
import functools
import shutil

import jax
import numpy as np
import pytest
import transformers

from tests import oracle
from tests.helpers import noise
from zegot_jax import ZegotError
from zegot_jax.clip.for_benchmarks import random_clip, vit_b16_config
from zegot_jax.clip.loading import load_clip, placed
from zegot_jax.clip.towers import text
from zegot_jax.clip.towers.image import encode_images

SENTENCES = ["a photo of a cat", "a photo of a potted plant on the floor", "a photo of a crème brûlée, $5"]


def features(clip, pixels, readout="plain"):
    return jax.jit(functools.partial(encode_images, clip, readout=readout))(clip.params, pixels)


def assert_equals_pytorch(folder, source, sizes):
    """PyTorch makes and saves the weights; the position table is resized by PyTorch's own bilinear."""
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    model = transformers.CLIPModel(transformers.CLIPConfig.from_pretrained(source)).eval().requires_grad_(False)
    for parameter in model.parameters():
        if parameter.ndim == 1:  # biases start at zero and gains at one, which would hide a mix-up
            parameter += 0.05 * torch.randn_like(parameter)
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("*.msgpack"), copy_function=shutil.copyfile)
    folder.chmod(0o755)
    model.save_pretrained(folder)
    clip, tower = load_clip(folder), model.vision_model
    table = tower.embeddings.position_embedding.weight
    side = clip.config.vision_config.image_size // clip.patch_size

    def bilinear(_, height, width):
        grid = table[1:].T.reshape(1, -1, side, side)
        resized = torch.nn.functional.interpolate(
            grid, (height // clip.patch_size, width // clip.patch_size), mode="bilinear"
        )
        return torch.cat([table[:1], resized[0].flatten(1).T])[None]

    tower.embeddings.interpolate_pos_encoding = bilinear
    for size in sizes:
        pixels = noise(*size)[None]
        normalized = torch.tensor((pixels / 255 - clip.pixel_mean) / clip.pixel_std).float().permute(0, 3, 1, 2)
        out = tower(normalized, output_hidden_states=True, interpolate_pos_encoding=size != sizes[0])
        patches = torch.stack(
            [model.visual_projection(tower.post_layernorm(h[:, 1:])) for h in out.hidden_states[1:]], 1
        )
        ours = features(clip, pixels)
        np.testing.assert_allclose(ours.patches.reshape(patches.shape), oracle.unit(patches.numpy()), atol=1e-4)
        np.testing.assert_allclose(
            ours.pooled, oracle.unit(model.visual_projection(out.pooler_output).numpy()), atol=1e-4
        )

    typed = oracle.unit(model.get_text_features(**clip.tokenizer(SENTENCES, padding=True, return_tensors="pt")).numpy())
    np.testing.assert_allclose(text.encode_sentences(clip, clip.params, SENTENCES), typed, atol=1e-4)
    context = text.word_embeddings(clip.params)[clip.tokenizer("a photo of a", add_special_tokens=False)["input_ids"]]
    packed = text.pack_texts(clip, [s.removeprefix("a photo of a ") for s in SENTENCES], len(context))
    soft = jax.jit(functools.partial(text.encode_texts, clip))(clip.params, packed, context[None])
    np.testing.assert_allclose(soft[:3, 0], typed, atol=1e-4)


@pytest.mark.accelerator
def test_features_and_soft_prompts_equal_pytorch(tmp_path, clip_folder):
    assert_equals_pytorch(tmp_path / "clip", clip_folder, [(32, 32), (16, 56), (192, 200)])


@pytest.mark.slow
def test_vit_b16_at_512_px_with_the_real_tokenizer_equals_pytorch(tmp_path, samples):
    assert_equals_pytorch(tmp_path / "clip", samples / "clip-vit-base-patch16", [(224, 224), (512, 512)])
    shutil.rmtree(tmp_path / "clip")


@pytest.mark.accelerator
@pytest.mark.parametrize("readout", ["plain", "maskclip", "clearclip"])
def test_each_readout_equals_numpy(clip, readout):
    image = noise(24, 48)
    patches, pooled = oracle.image_features(clip, image, readout)
    ours = features(clip, image[None], readout)
    np.testing.assert_allclose(ours.patches[0], patches, atol=1e-5)
    np.testing.assert_allclose(ours.pooled[0], pooled, atol=1e-5)


@pytest.mark.accelerator
@pytest.mark.parametrize("shards", [1, 8])
def test_packed_names_do_not_see_each_other(clip, shards):
    names = [f"{'dress ' * (index % 4)}no. {index}" for index in range(41)]
    context = np.random.default_rng(0).normal(0, 0.05, (2, 8, 32)).astype(np.float32)
    packed = text.pack_texts(clip, names, 8, shards)
    assert len(packed.ends) > 1
    assert len(packed.ends) % shards == 0
    ours = jax.jit(functools.partial(text.encode_texts, clip))(clip.params, packed, context)
    expected = [[oracle.text_feature(clip, prompt, name) for prompt in context] for name in names]
    np.testing.assert_allclose(ours[:41], expected, atol=1e-5)


def test_a_name_that_does_not_fit_is_refused_and_not_cut(clip):
    assert text.pack_texts(clip, ["a " * 67], 8).token_ids.shape == (1, 68)
    with pytest.raises(ZegotError, match="68 tokens, and CLIP has room for 67"):
        text.pack_texts(clip, ["a " * 68], 8)


@pytest.mark.accelerator
def test_bfloat16_towers_stay_close_to_float32(clip):
    half, pixels = dataclasses.replace(clip, precision="bfloat16"), noise(192, 192)[None]
    pairs = [
        (features(half, pixels).patches, features(clip, pixels).patches),
        (text.encode_sentences(half, clip.params, SENTENCES), text.encode_sentences(clip, clip.params, SENTENCES)),
    ]
    for narrow, wide in pairs:
        assert narrow.dtype == np.float32
        assert 1e-5 < np.abs(narrow - wide).max() < 0.03


@pytest.mark.slow
@pytest.mark.accelerator
def test_the_prompts_gradient_through_a_full_depth_text_tower_in_both_precisions(clip):
    """float32 against finite differences of NumPy, and bfloat16 against float32, at ViT-B/16's depth and width."""
    architecture, rng, names = vit_b16_config(), np.random.default_rng(0), ["cat", "dining table"]
    architecture.text_config.vocab_size, architecture.vision_config = len(clip.tokenizer), clip.config.vision_config
    deep = random_clip(architecture, clip.tokenizer)
    context, targets = np.float32(0.02 * rng.normal(size=(1, 8, 512))), np.float32(rng.normal(size=(2, 512)))

    def gradient(precision):
        own, packed = placed(dataclasses.replace(deep, precision=precision), False), text.pack_texts(deep, names, 8)
        total = jax.grad(lambda x, params: (text.encode_texts(own, params, packed, x)[:2, 0] * targets).sum())
        return np.float64(jax.jit(total)(context, own.params))

    wide, narrow = gradient("float32"), gradient("bfloat16")
    norm = np.linalg.norm(wide)
    ahead, behind = (
        np.sum([oracle.text_feature(deep, (context + h * wide / norm)[0], name) for name in names] * targets)
        for h in (1e-6, -1e-6)
    )
    assert (ahead - behind) / 2e-6 == pytest.approx(norm, rel=1e-3)
    assert 1e-4 < np.linalg.norm(narrow - wide) / norm < 0.03
