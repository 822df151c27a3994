import json
import os
import pickle
import shutil
import sys
import tomllib
import types
import zipfile

import flax.serialization
import numpy as np
import pytest
import transformers
from flax import traverse_util

from tests import helpers
from zegot_jax import ZegotError
from zegot_jax.clip.files import layout
from zegot_jax.clip.loading import load_clip


@pytest.fixture
def bare(tmp_path, clip_folder):
    """The config and the tokenizer, without weights."""
    return shutil.copytree(clip_folder, tmp_path / "clip", ignore=shutil.ignore_patterns("*.msgpack"))


@pytest.fixture
def torch_model(clip):
    pytest.importorskip("torch")
    from zegot_jax.clip.torch_twin import to_torch

    return to_torch(clip)


@pytest.mark.parametrize("safe", [True, False])
@pytest.mark.parametrize("shard_size", ["5GB", "60KB"])
def test_pytorch_formats_give_the_same_clip(bare, clip, torch_model, safe, shard_size, monkeypatch):
    torch_model.save_pretrained(bare, safe_serialization=safe, max_shard_size=shard_size)
    assert any(bare.glob("*.index.json")) == (shard_size == "60KB")
    assert load_clip(bare).fingerprint == clip.fingerprint
    if not safe:
        monkeypatch.setitem(sys.modules, "torch", None)
        with pytest.raises(ZegotError, match="needs PyTorch"):
            load_clip(bare)


@pytest.mark.parametrize("version", ["2.6.0", "2.9.1+cu128", "2.10.0a0+gitb558c98"])
def test_a_pytorch_that_a_file_could_subvert_opens_none(bare, clip, clip_folder, monkeypatch, caplog, version):
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(__version__=version))  # it has no `load`
    (bare / "pytorch_model.bin").write_bytes(b"weights")
    with pytest.raises(ZegotError, match=r'not opened.*CVE-2026-24747.*"torch>=2.10"`, or use .*\.msgpack'):
        load_clip(bare)
    shutil.copy(clip_folder / "flax_model.msgpack", bare)
    assert load_clip(bare).fingerprint == clip.fingerprint
    caplog.clear()
    load_clip(bare, fingerprint="that of the file that was not opened")
    assert "may hold this run's weights" in caplog.text


@pytest.mark.parametrize(("version", "is_safe"), [("2.9.1", False), ("2.10.0+cpu", True), ("3.0.0", True)])
def test_files_for_an_unsafe_pytorch_are_chosen_last(monkeypatch, version, is_safe):
    monkeypatch.setattr("importlib.metadata.version", lambda _: version)
    names = layout.readable_first(["pytorch_model.bin", "open_clip_model.safetensors"])
    assert (names[0] == "pytorch_model.bin") == is_safe


def test_the_extras_ask_for_a_safe_pytorch():
    extras = tomllib.loads((helpers.ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    asked = {need for needs in extras.values() for need in needs if need.startswith("torch")}
    assert asked == {f"torch>={layout.SAFE_TORCH}", f"torch=={layout.SAFE_TORCH}.*"}


@pytest.mark.slow
def test_safetensors_load_without_torch(bare, clip, torch_model):
    torch_model.save_pretrained(bare, max_shard_size="60KB")
    code = "from zegot_jax.clip.loading import load_clip\n"
    code += f"print(load_clip({str(bare)!r}).fingerprint, 'torch' in sys.modules)"
    assert f"{clip.fingerprint} False" in helpers.finish(helpers.launch("--version", before=code))


def test_sharded_msgpack_and_a_path_to_the_file(bare, clip, clip_folder):
    flax_model = transformers.FlaxCLIPModel(clip.config, _do_init=False)
    flax_model.save_pretrained(bare, params=clip.params, max_shard_size="60KB")
    assert (bare / "flax_model.msgpack.index.json").exists()
    assert load_clip(bare).fingerprint == load_clip(clip_folder / "flax_model.msgpack").fingerprint == clip.fingerprint


def test_bfloat16_safetensors(bare, torch_model):
    torch_model.bfloat16().save_pretrained(bare)
    expected = torch_model.text_projection.weight.detach().float().numpy().T
    np.testing.assert_array_equal(load_clip(bare).params["text_projection"]["kernel"], expected)


def openai_state(torch, model):
    """OpenAI's names for the tensors of a Hugging Face model."""
    vision, text = model.vision_model, model.text_model
    state = {
        "logit_scale": model.logit_scale,
        "text_projection": model.text_projection.weight.T,
        "positional_embedding": text.embeddings.position_embedding.weight,
        "visual.proj": model.visual_projection.weight.T,
        "visual.class_embedding": vision.embeddings.class_embedding,
        "visual.positional_embedding": vision.embeddings.position_embedding.weight,
        "input_resolution": torch.tensor(32),
    }
    modules = {
        "token_embedding": text.embeddings.token_embedding,
        "ln_final": text.final_layer_norm,
        "visual.conv1": vision.embeddings.patch_embedding,
        "visual.ln_pre": vision.pre_layrnorm,
        "visual.ln_post": vision.post_layernorm,
    }
    for prefix, tower in (("visual.transformer", vision), ("transformer", text)):
        for index, layer in enumerate(tower.encoder.layers):
            at, attention = f"{prefix}.resblocks.{index}", layer.self_attn
            modules |= {f"{at}.ln_1": layer.layer_norm1, f"{at}.ln_2": layer.layer_norm2}
            modules |= {f"{at}.mlp.c_fc": layer.mlp.fc1, f"{at}.mlp.c_proj": layer.mlp.fc2}
            modules[f"{at}.attn.out_proj"] = attention.out_proj
            for kind in ("weight", "bias"):
                parts = [getattr(part, kind) for part in (attention.q_proj, attention.k_proj, attention.v_proj)]
                state[f"{at}.attn.in_proj_{kind}"] = torch.cat(parts)
    return state | {
        f"{at}.{name}": value for at, module in modules.items() for name, value in module.named_parameters()
    }


@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.parametrize("scripted", [True, False])
def test_openai_checkpoints(tmp_path, scripted, caplog):
    torch = pytest.importorskip("torch")
    from zegot_jax.clip.torch_twin import to_torch

    folder = helpers.write_clip(tmp_path / "clip", width=128, heads=2, patch=14)
    model = to_torch(load_clip(folder)).half()
    (folder / "flax_model.msgpack").unlink()
    model.save_pretrained(folder)
    expected = load_clip(folder)
    (folder / "config.json").unlink()
    state = {name: tensor.detach() for name, tensor in openai_state(torch, model).items()}
    if scripted:
        root = torch.nn.Module()
        for name, tensor in state.items():
            *parents, leaf = name.split(".")
            module = root
            for parent in parents:
                if not hasattr(module, parent):
                    module.add_module(parent, torch.nn.Module())
                module = getattr(module, parent)
            module.register_buffer(leaf, tensor)
        torch.jit.script(root).save(folder / "ViT.pt")
    else:
        torch.save(state, folder / "ViT.pt")
    loaded = load_clip(folder / "ViT.pt")
    assert (loaded.fingerprint, loaded.conventions) == (expected.fingerprint, expected.conventions)
    assert "does not record" not in caplog.text
    assert (loaded.patch_size, loaded.config.vision_config.num_attention_heads, loaded.num_layers) == (14, 2, 3)


@pytest.mark.parametrize("name", ["pytorch_model.bin", "ViT.pt"])
def test_a_weights_file_cannot_run_code(bare, name):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(bare / "ran"),)

    payload = pickle.dumps(MakesAFolder(), protocol=2)
    (bare / "pytorch_model.bin").write_bytes(payload)
    with zipfile.ZipFile(bare / "ViT.pt", "w") as archive:
        archive.writestr("model/data.pkl", payload)
        archive.writestr("model/constants.pkl", payload)
    with pytest.raises(ZegotError, match=name):
        load_clip(bare / name)
    assert not (bare / "ran").exists()


@pytest.mark.parametrize(
    ("name", "tensor", "message"),
    [
        ("text_projection.kernel", None, "text_projection.kernel is missing"),
        ("text_projection.kernel", np.zeros((32, 5)), r"text_projection.kernel has shape \(32, 5\)"),
        ("text_projection.kernel", np.full((32, 24), np.nan), "NaN"),
        ("adapter.kernel", np.zeros(3), "adapter.kernel is not part"),
    ],
)
def test_loading_is_strict(bare, clip, name, tensor, message):
    flat = traverse_util.flatten_dict(clip.params, sep=".") | {name: tensor}
    params = traverse_util.unflatten_dict({key: value for key, value in flat.items() if value is not None}, sep=".")
    (bare / "flax_model.msgpack").write_bytes(flax.serialization.to_bytes(params))
    with pytest.raises(ZegotError, match=message):
        load_clip(bare)


def test_missing_and_truncated_files_are_named(bare, clip_folder):
    with pytest.raises(ZegotError, match="no such file or folder"):
        load_clip(bare / "nowhere")
    with pytest.raises(ZegotError, match="holds no CLIP weights"):
        load_clip(bare)
    for name in ("model.safetensors", "flax_model.msgpack"):
        (bare / name).write_bytes((clip_folder / "flax_model.msgpack").read_bytes()[:5000])
        with pytest.raises(ZegotError, match=f"{name}.*Download the file again"):
            load_clip(bare)
    shutil.copy(clip_folder / "flax_model.msgpack", bare)
    (bare / "merges.txt").unlink()
    with pytest.raises(ZegotError, match="no tokenizer beside"):
        load_clip(bare)


def edit_json(path, change):
    stored = json.loads(path.read_text())
    change(stored)
    path.write_text(json.dumps(stored))


@pytest.fixture
def whole(tmp_path, clip_folder):
    return shutil.copytree(clip_folder, tmp_path / "clip")


def test_an_old_config_keeps_its_sizes_in_config_dicts(whole, clip):
    def make_old(config):
        for tower in ("text_config", "vision_config"):
            config[f"{tower}_dict"], config[tower] = config[tower] | {"hidden_act": "gelu"}, {}

    edit_json(whole / "config.json", make_old)
    assert load_clip(whole).conventions == clip.conventions | {"vision_activation": "gelu", "text_activation": "gelu"}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("config.json", lambda c: c["text_config"].update(hidden_act="mish"), "text activation in .* is 'mish'"),
        ("config.json", lambda c: c["vision_config"].update(num_attention_heads=5), "5 heads, which do not divide"),
        ("preprocessor_config.json", lambda c: c.update(image_std=[1, 0, 1]), "deviations above 0"),
        ("preprocessor_config.json", lambda c: c.update(image_mean=None), "three numbers"),
    ],
)
def test_impossible_settings_are_named(whole, name, change, message):
    edit_json(whole / name, change)
    with pytest.raises(ZegotError, match=message):
        load_clip(whole)


def test_assumed_pixel_statistics_are_announced(whole, caplog):
    load_clip(whole)
    assert "assumed" not in caplog.text
    (whole / "preprocessor_config.json").unlink()
    load_clip(whole)
    assert "OpenAI's pixel statistics are assumed" in caplog.text


@pytest.mark.parametrize("zipped", [True, False])
def test_old_pytorch_files_with_position_ids_and_half_precision(bare, torch_model, zipped):
    torch = pytest.importorskip("torch")
    state = torch_model.bfloat16().state_dict() | {"text_model.embeddings.position_ids": torch.arange(77)[None]}
    torch.save(state, bare / "pytorch_model.bin", _use_new_zipfile_serialization=zipped)
    loaded = load_clip(bare).params["text_projection"]["kernel"]
    np.testing.assert_array_equal(loaded, state["text_projection.weight"].float().numpy().T)


def test_loaded_weights_outlive_their_file(bare, clip, torch_model):
    torch_model.save_pretrained(bare, safe_serialization=False)
    loaded, path = load_clip(bare), bare / "pytorch_model.bin"
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert loaded.fingerprint == clip.fingerprint


def test_mini_is_a_small_stock_clip_that_spells_any_name():
    assert sum(path.stat().st_size for path in helpers.MINI.iterdir()) < 5e6
    assert json.loads((helpers.MINI / "config.json").read_text())["model_type"] == "clip"
    tokenizer = transformers.AutoTokenizer.from_pretrained(helpers.MINI)
    ids = tokenizer("żółw 猫 sneaker", add_special_tokens=False)["input_ids"]
    assert tokenizer.unk_token_id not in ids
    assert tokenizer.decode(ids) == "żółw 猫 sneaker"
