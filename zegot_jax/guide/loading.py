"""Turns a `model.guide` into a `Guide`, on the devices and in CLIP's precision."""

import logging
from pathlib import Path

import jax
import jax.numpy as jnp
from transformers import Dinov2Config
from transformers.models.dinov2.modeling_flax_dinov2 import FlaxDinov2Module

from zegot_jax.clip.files import hub, layout, weights
from zegot_jax.clip.model import Clip, Params, digest_of
from zegot_jax.clip.placement import in_precision, on_local_devices
from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json
from zegot_jax.guide.tower import Guide

_SMALLEST = "facebook/dinov2-small"
_IMAGENET_STATISTICS = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
_SHAPELESS_SETTINGS = ("num_attention_heads", "hidden_act", "layer_norm_eps")  # they change features, and no weight
_log = logging.getLogger(__name__)


def locate_guide(source: str) -> Path:
    """The folder of a DINOv2, given that or its hub name."""
    if (folder := Path(source).expanduser()).is_dir():
        _read_config(folder, source)
        return folder
    if not hub.is_hub_name(source):
        raise ZegotError(
            f"The guide {source!r} is neither a folder nor a hub name, such as {_SMALLEST}. If a run's guide has "
            "moved, give its new place as model.guide or --guide."
        )
    _read_config(_fetched(source, layout.CONFIG_FILE), source)  # another model is refused before its weights come
    return _fetched(source, layout.CONFIG_FILE, layout.PREPROCESSOR_FILE, "model.safetensors")


def load_guide(source: str, clip: Clip) -> Guide | None:
    """An empty `source` gives none."""
    if not source:
        return None
    folder = locate_guide(source)
    config = _read_config(folder, source)
    path = next((path for name in layout.HUGGING_FACE_WEIGHTS if (path := folder / name).is_file()), None)
    if path is None:
        raise ZegotError(f"The guide's folder {folder} holds no weights. Put the model's model.safetensors there.")
    params = weights.fitted(weights.read_tensors(path), _parameter_shapes(config), path)
    mean, std = _pixel_statistics(folder)
    fingerprint = digest_of([mean, std, *(getattr(config, key) for key in _SHAPELESS_SETTINGS)], params)
    placed = on_local_devices(in_precision(params, clip.precision))
    # cuDNN's attention has been checked for CLIP's heads only.
    vision = clip.config.vision_config
    like_clip = config.hidden_size // config.num_attention_heads == vision.hidden_size // vision.num_attention_heads
    return Guide(source, config, placed, mean, std, fingerprint, clip.precision, clip.fused_attention and like_clip)


def _fetched(source: str, *names: str) -> Path:
    try:
        if folder := hub.fetch_files(source, names):
            return folder
    except ZegotError as error:
        raise ZegotError(
            f"{error}\nThis is the guide. On a machine that reaches the hub, `hf download {source} --local-dir DIR` "
            'gets it; then give DIR as model.guide or --guide. To train with no guide, pass --config.model.guide="".'
        ) from error
    raise ZegotError(f"The guide {source!r} lacks one of {', '.join(names)}. Give a DINOv2, such as {_SMALLEST}.")


def _read_config(folder: Path, source: str) -> Dinov2Config:
    stored = read_json(folder / layout.CONFIG_FILE)
    if (kind := stored.get("model_type") if isinstance(stored, dict) else None) != "dinov2":
        raise ZegotError(f"The guide {source!r} is a {kind!r} model. It must be a 'dinov2', such as {_SMALLEST}.")
    # This only starts the layers' scales. Hugging Face's Flax code also multiplies the trained ones by it.
    return Dinov2Config.from_dict(stored | {"layerscale_value": 1.0})


def _parameter_shapes(config: Dinov2Config) -> Params:
    pixels = jax.ShapeDtypeStruct((1, config.image_size, config.image_size, 3), jnp.float32)
    return jax.eval_shape(FlaxDinov2Module(config).init, jax.random.key(0), pixels)["params"]


def _pixel_statistics(folder: Path) -> list[tuple[float, ...]]:
    if not (path := folder / layout.PREPROCESSOR_FILE).is_file():
        _log.warning("%s is missing, so the guide gets the usual pixel statistics of a DINOv2.", path)
    stated = read_json(path) if path.is_file() else {}
    return [tuple(stated.get(key, usual)) for key, usual in _IMAGENET_STATISTICS.items()]
