import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from tests import helpers
from tests.guide.dinov2 import edit, write_guide
from zegot_jax.guide.loading import load_guide
from zegot_jax.guide.tower import encode_patches


def assert_equals_pytorch(folder, clip, grid, depths, tolerance):
    torch = pytest.importorskip("torch")
    from transformers import Dinov2Model

    guide = load_guide(str(folder), clip)
    pixels = helpers.noise(*(side * guide.config.patch_size for side in grid))[None]
    normalised = (pixels / 255 - guide.pixel_mean) / guide.pixel_std
    with torch.no_grad():
        model = Dinov2Model.from_pretrained(folder)
        states = model(torch.tensor(normalised).float().permute(0, 3, 1, 2), output_hidden_states=True).hidden_states
        tokens = torch.cat([model.layernorm(states[depth]) for depth in depths], -1)
    found = jax.jit(lambda params: encode_patches(guide, params, pixels, grid, len(depths)))(guide.params)
    np.testing.assert_allclose(found.reshape(1, -1, tokens.shape[-1]), tokens[:, 1:], atol=tolerance)


@pytest.mark.accelerator
@pytest.mark.parametrize(
    ("grid", "swiglu", "changes"),
    [
        ((5, 5), False, {"mlp_ratio": 3.0}),
        ((3, 8), False, {"mlp_ratio": 3.05, "image_size": [20, 20]}),  # the MLP's width is rounded down
        ((7, 7), True, {}),
    ],
)
def test_features_equal_pytorchs(tmp_path, clip, grid, swiglu, changes):
    edit(write_guide(tmp_path, swiglu=swiglu) / "config.json", **changes)
    assert_equals_pytorch(tmp_path, clip, grid, (1, 2), 2e-5)


@pytest.mark.slow
def test_the_real_guides_features_equal_pytorchs_at_the_size_that_photos_uses(clip):
    code = "from zegot_jax.guide.loading import locate_guide; print(locate_guide('facebook/dinov2-small')[0].parent)"
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    folder = subprocess.check_output([sys.executable, "-c", code], env=online, text=True).strip()
    assert_equals_pytorch(folder, clip, (32, 32), (4, 8, 12), 2e-3)


def test_the_fingerprint_follows_the_weights_and_not_the_place(tmp_path, clip):
    first, moved, other = (
        load_guide(str(write_guide(tmp_path / name, seed)), clip) for name, seed in (("a", 0), ("b", 0), ("c", 1))
    )
    assert first.fingerprint == moved.fingerprint != other.fingerprint


def test_with_no_network_the_error_comes_before_the_data_is_read(zegot, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "empty"))
    status, output = zegot("train", "--config", "photos", "--config.data.root=nowhere", "--workdir", tmp_path / "run")
    assert status == 2
    assert "hf download facebook/dinov2-small" in output
    assert '--config.model.guide=""' in output
