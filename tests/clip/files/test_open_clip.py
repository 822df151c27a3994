"""OpenCLIP's files, made by open_clip itself and compared with its own features."""

import fractions
import importlib.util
import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from transformers import CLIPConfig

from tests import helpers
from tests.oracle import unit
from zegot_jax import ZegotError
from zegot_jax.clip.conventions import PIXEL_MEAN, PIXEL_STD, Conventions
from zegot_jax.clip.files import open_clip_format
from zegot_jax.clip.loading import load_clip
from zegot_jax.clip.towers import text
from zegot_jax.clip.towers.image import encode_images

SENTENCES = ["a photo of a dress", "sneaker"]
HALVES = {"mean": [0.5] * 3, "std": [0.5] * 3}
VOCABULARY = len(json.loads((helpers.MINI / "vocab.json").read_text()))


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(scope="module")
def open_clip(torch):
    """It imports torchvision for its transforms and ResNets, and its ViTs use neither."""
    if not importlib.util.find_spec("open_clip"):
        pytest.skip("open_clip_torch is not installed")
    parts = [] if importlib.util.find_spec("torchvision") else ["", ".ops", ".ops.misc", ".transforms"]
    stand_ins = {f"torchvision{part}": mock.MagicMock() for part in parts}
    if stand_ins:
        stand_ins["torchvision.transforms.functional"] = mock.MagicMock()
        stand_ins["torchvision.ops.misc"].FrozenBatchNorm2d = torch.nn.BatchNorm2d
    sys.modules.update(stand_ins)
    try:
        return importlib.import_module("open_clip")
    finally:
        for name in stand_ins:
            del sys.modules[name]


def model_cfg(vision=(), text=(), **top):
    return {
        "embed_dim": 24,
        "vision_cfg": {"image_size": 32, "patch_size": 8, "layers": 2, "width": 160, "head_width": 80} | dict(vision),
        "text_cfg": {"vocab_size": VOCABULARY, "layers": 2, "width": 64, "heads": 4} | dict(text),
        **top,
    }


@pytest.fixture
def build(open_clip, torch):
    def make(config):
        torch.manual_seed(0)
        kind = open_clip.CustomTextCLIP if config.get("custom_text") else open_clip.CLIP
        model = kind(**{key: value for key, value in config.items() if key != "custom_text"})
        for name, parameter in model.eval().requires_grad_(False).named_parameters():
            if parameter.ndim == 1:  # biases start at zero and gains at one, which would hide a mix-up
                parameter += 0.05 * torch.randn_like(parameter)
            if name.endswith("c_fc.weight"):  # the GELUs differ most around ±2
                parameter *= 3
        return model

    return make


@pytest.fixture
def folder(tmp_path):
    return with_tokenizer(tmp_path / "model")


def with_tokenizer(folder):
    folder.mkdir(parents=True)
    for name in ("vocab.json", "merges.txt"):
        shutil.copy(helpers.MINI / name, folder)
    return folder


def describe(folder, config, preprocess=None):
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": config, "preprocess_cfg": preprocess}))


def assert_same_features(torch, clip, model, mean=PIXEL_MEAN, std=PIXEL_STD):
    pixels = helpers.noise(32, 32)[None]
    model.visual.output_tokens = True
    pooled, patches = model.visual(torch.tensor((pixels / 255 - mean) / std).float().permute(0, 3, 1, 2))
    ours = jax.jit(lambda params: encode_images(clip, params, pixels))(clip.params)
    # Ten times tighter than the 1e-4 that we promise, so that the exact GELU and its tanh form are told apart.
    np.testing.assert_allclose(ours.pooled, unit(pooled.numpy()), atol=1e-5)
    np.testing.assert_allclose(
        ours.patches[:, -1].reshape(1, 16, -1), unit((patches @ model.visual.proj).numpy()), atol=1e-5
    )
    ids = torch.tensor([row + [0] * (77 - len(row)) for row in clip.tokenizer(SENTENCES)["input_ids"]])
    expected = model.encode_text(ids, normalize=True).numpy()
    np.testing.assert_allclose(text.encode_sentences(clip, clip.params, SENTENCES), expected, atol=1e-5)


OPTIONS = {"act_kwargs": {"approximate": "tanh"}, "norm_kwargs": {"eps": 1e-3}, "mlp_ratio": 2.3}


@pytest.mark.parametrize(
    ("config", "preprocess", "file"),
    [
        (model_cfg(), HALVES, "open_clip_model.safetensors"),
        (model_cfg(quick_gelu=True), {}, "open_clip_pytorch_model.bin"),
        (model_cfg(OPTIONS, OPTIONS, custom_text=True, init_logit_bias=-10), {}, "tuned.safetensors"),
    ],
)
def test_a_folder_gives_open_clips_features(torch, build, folder, caplog, config, preprocess, file):
    from safetensors.torch import save_file

    model = build(config)
    (torch.save if file.endswith(".bin") else save_file)(model.state_dict(), folder / file)
    describe(folder, config, preprocess)
    assert_same_features(torch, load_clip(folder), model, **preprocess)
    assert [record for record in caplog.records if record.name.startswith("zegot_jax")] == []


def save_checkpoint(torch, model, path, prefix="module.", **extras):
    state = {prefix + name: tensor for name, tensor in model.state_dict().items()}
    optimizer = {"state": {0: {"exp_avg": torch.zeros(3)}}, "param_groups": [{"lr": np.float64(1e-3)}]}
    torch.save({"epoch": 3, "name": "run", "state_dict": state, "optimizer": optimizer, **extras}, path)
    return path


@pytest.mark.parametrize("prefix", ["", "module.", "_orig_mod.module."])
def test_a_training_checkpoint_loads_once_it_is_described(torch, build, folder, prefix):
    model = build(model_cfg())
    path = save_checkpoint(torch, model, folder / "epoch_3.pt", prefix)
    with pytest.raises(ZegotError, match=r"epoch_3\.pt does not record its activation.*open_clip_config\.json"):
        load_clip(path)
    (folder / "open_clip_config.json").write_text(json.dumps(model_cfg()))  # as in open_clip/model_configs
    assert_same_features(torch, load_clip(path), model)


def test_a_training_run_is_described_by_its_flags(torch, build, tmp_path):
    model, checkpoints = build(model_cfg(text={"heads": 1})), with_tokenizer(tmp_path / "checkpoints")
    for epoch in (1, 2):
        path = save_checkpoint(torch, model, checkpoints / f"epoch_{epoch}.pt")
    flags = "force_quick_gelu: False\nimage_mean: [0.5, 0.5, 0.5]\nimage_std: None\nmodel: {}\npretrained: {}\n"
    (tmp_path / "params.txt").write_text(flags.format("ViT-H-14", ""))
    assert_same_features(torch, load_clip(path), model, mean=0.5)
    with pytest.raises(ZegotError, match=r"Give the file that you mean, such as .*epoch_2\.pt"):
        load_clip(tmp_path)
    for name, start, message in [("ViT-B-16", "openai", "cannot be known"), ("my-vit", "", "names the model 'my-vit'")]:
        (tmp_path / "params.txt").write_text(flags.format(name, start))
        with pytest.raises(ZegotError, match=message):
            load_clip(path)


def test_every_stock_model_is_read_as_open_clip_has_it_or_refused(open_clip, tmp_path):
    accepted = set()
    for path in (Path(open_clip.__file__).parent / "model_configs").glob("*.json"):
        try:
            config, _ = open_clip_format.read_config(path)
        except ZegotError:
            continue
        accepted.add(path.stem)
        vision, words = open_clip.CLIPVisionCfg(**config["vision_cfg"]), open_clip.CLIPTextCfg(**config["text_cfg"])
        shapes = CLIPConfig(
            text_config={"hidden_size": words.width, "num_hidden_layers": words.layers},
            vision_config={"hidden_size": vision.width, "num_hidden_layers": vision.layers},
            projection_dim=config["embed_dim"],
        )
        shapes.vision_config.patch_size = vision.patch_size
        assumed = Conventions(vision.width // 64, words.width // 64)
        activation = "quick_gelu" if config.get("quick_gelu") else "gelu"
        expected = (vision.width // vision.head_width, words.heads, activation, activation)
        assert open_clip_format.read_conventions(path, shapes, assumed) == Conventions(*expected), path.stem
        for tag in set(open_clip.list_pretrained_tags_by_model(path.stem)) - {"openai"} | {""}:
            (tmp_path / "params.txt").write_text(f"model: {path.stem}\npretrained: {tag}\n")
            start = open_clip.get_pretrained_cfg(path.stem, tag)
            pixels = {"pixel_mean": start.get("mean", PIXEL_MEAN), "pixel_std": start.get("std", PIXEL_STD)}
            read = open_clip_format.read_conventions(tmp_path / "params.txt", shapes, assumed)
            assert read == Conventions(*expected, **pixels), (path.stem, tag)
    assert accepted >= {"ViT-B-16", "ViT-B-32-quickgelu", "ViT-L-14-336", "ViT-H-14", "ViT-g-14", "ViT-bigG-14"}
    others = ("RN", "SigLIP", "CLIPA", "coca", "convnext", "EVA", "roberta", "worldwide")
    assert [name for name in accepted if any(other in name for other in others)] == []


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (model_cfg({"pool_type": "avg"}), "vision_cfg.pool_type is 'avg'"),
        (model_cfg(text={"no_causal_mask": True}), "text_cfg.no_causal_mask is True"),
        (model_cfg({"image_size": [16, 64]}), r"vision_cfg.image_size is \[16, 64\]"),
        (model_cfg({"next_years_option": 2}), "next_years_option is 2"),
        (model_cfg({"layers": 12}), "vision_cfg.layers is 12, and the weights have 2"),
        (model_cfg({"head_width": 0}), "not as OpenCLIP writes it"),
        ({"embed_dim": 24}, "no model_cfg"),
    ],
)
def test_a_config_that_the_weights_cannot_betray_is_refused_by_name(torch, build, folder, config, message):
    torch.save(build(model_cfg()).state_dict(), folder / "open_clip_pytorch_model.bin")
    describe(folder, config)
    with pytest.raises(ZegotError, match=message):
        load_clip(folder)


@pytest.mark.parametrize(
    ("vision", "message"),
    [
        ({"layers": [1, 1, 1, 1], "width": 8, "head_width": 64}, "a ResNet image tower"),
        ({"ls_init_value": 0.1}, "layer scale"),
        ({"attentional_pool": True}, "an attentional pooler"),
    ],
)
def test_other_towers_are_refused_by_name(torch, build, folder, vision, message):
    with pytest.raises(ZegotError, match=f"has {message}"):
        load_clip(save_checkpoint(torch, build(model_cfg(vision)), folder / "epoch_1.pt"))


def test_checkpoints_of_other_kinds_are_explained(torch, build, folder):
    model = build(model_cfg())
    with pytest.raises(ZegotError, match=r"fractions\.Fraction.*save its state dict alone"):
        load_clip(save_checkpoint(torch, model, folder / "a.pt", args=fractions.Fraction(1, 2)))
    torch.save({"net": model.state_dict(), "step": 1}, folder / "b.pt")
    with pytest.raises(ZegotError, match="it holds 'net', 'step'"):
        load_clip(folder / "b.pt")


def test_a_bare_state_dict_is_read_as_openais_with_a_warning(torch, build, folder, caplog):
    model = build(model_cfg({"width": 128, "head_width": 64}, {"heads": 1}, quick_gelu=True))
    torch.save(model.state_dict(), folder / "tuned.pt")
    assert_same_features(torch, load_clip(folder / "tuned.pt"), model)
    assert "tuned.pt does not record its activation" in caplog.text


@pytest.mark.parametrize("config", [model_cfg(), model_cfg({"pool_type": "avg"}), None])
def test_a_run_keeps_the_reading_that_it_was_trained_with(torch, build, folder, caplog, config):
    """Runs that stored no conventions took every such file for OpenAI's: QuickGELU, and heads 64 wide."""
    misread = build(model_cfg(text={"heads": 1}, quick_gelu=True))
    path = folder / "open_clip_pytorch_model.bin"
    torch.save(misread.state_dict(), path)
    if config:
        describe(folder, config, HALVES)
    old = load_clip(path, trained_with={})
    assert_same_features(torch, old, misread)
    assert "reads" in caplog.text

    describe(folder, model_cfg(), HALVES)
    new = load_clip(path)
    assert new.fingerprint == old.fingerprint
    for clip in (old, new):
        caplog.clear()
        stored = json.loads(json.dumps(clip.conventions))
        assert load_clip(path, trained_with=stored).conventions == stored
        assert ("vision_activation is quick_gelu, not gelu" in caplog.text) == (clip is old)


def test_timms_image_tower_beside_open_clips_weights_is_passed_over(torch, build, folder):
    torch.save(build(model_cfg()).state_dict(), folder / "open_clip_pytorch_model.bin")
    describe(folder, model_cfg())
    (folder / "config.json").write_text('{"architecture": "vit_base_patch16_clip_224"}')
    (folder / "model.safetensors").write_bytes(b"the image tower alone")
    assert load_clip(folder).conventions["vision_activation"] == "gelu"
