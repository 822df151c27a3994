"""Turns a `model.guide` into a `Guide`, on the devices and in CLIP's precision. Files are read by CLIP's rules."""

import contextlib
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from transformers import Dinov2Config
from transformers.models.dinov2.modeling_flax_dinov2 import FlaxDinov2Module

from zegot_jax.clip.conventions import check_tower
from zegot_jax.clip.files import hub, layout, open_clip_format, sources, weights
from zegot_jax.clip.files.layout import PixelStatistics, image_processor, listed_statistics, stated_statistics
from zegot_jax.clip.loading import in_precision, on_local_devices
from zegot_jax.clip.model import Clip, Params, digest_of
from zegot_jax.errors import ZegotError
from zegot_jax.guide.tower import Guide

_SMALLEST = "facebook/dinov2-small"
_IMAGENET = PixelStatistics(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
_SIZES = ("hidden_size", "num_hidden_layers", "image_size", "patch_size")
_SHAPELESS_SETTINGS = ("num_attention_heads", "hidden_act", "layer_norm_eps")  # they change features, and no weight
_log = logging.getLogger(__name__)


class _MlpRatio(float):
    """A width times this is a whole number, as in PyTorch's DINOv2. Hugging Face's Flax code does not round it."""

    def __rmul__(self, width: float) -> int:  # type: ignore[misc]
        return int(width * float(self))


def locate_guide(source: str) -> list[Path]:
    """A DINOv2's sets of weights in order of preference, given its folder or its hub name."""
    if (folder := Path(source).expanduser()).is_dir():
        _read_config(folder, source)
        names = layout.readable_first(layout.HUGGING_FACE_WEIGHTS)
        files = [folder / name for name in names if (folder / name).is_file()]
        if not files:
            raise ZegotError(f"The guide's folder {folder} holds no weights. Put the model's model.safetensors there.")
        return files
    if not hub.is_hub_name(source):
        raise ZegotError(
            f"The guide {source!r} is neither a folder nor a hub name, such as {_SMALLEST}. If a run's guide has "
            "moved, give its new place as model.guide or --guide."
        )
    try:
        described_in = hub.fetch_files(source, [layout.CONFIG_FILE])
        if described_in:
            _read_config(described_in, source)  # another model is refused before its weights come
        fetched = described_in and hub.fetch_image_tower(source)
    except hub.UnavailableError as error:
        raise ZegotError(
            f"{error}\nThis is the guide. On a machine that reaches the hub, `hf download {source} --local-dir DIR` "
            'gets it; then give DIR as model.guide or --guide. To train with no guide, pass --config.model.guide="".'
        ) from error
    if not fetched:
        raise ZegotError(f"The guide {source!r} lacks its config.json or weights. Give a DINOv2, such as {_SMALLEST}.")
    return [fetched]


def load_guide(source: str, clip: Clip, fingerprint: str = "") -> Guide | None:
    """An empty `source` gives none.

    A run passes the `fingerprint` that it stored, and gets the weights and pixel statistics that it was trained with.
    If the files do not hold those, it gets what a new run would, and must refuse it.
    """
    if not source:
        return None
    files = locate_guide(source)
    config = _read_config(files[0].parent, source)
    found = _as_trained(files, config, fingerprint) if fingerprint else None
    if found:
        params, statistics = found
    else:
        statistics = _stated_statistics(files[0].parent)
        params = _read_params(sources.meant_weights(files, lambda path: _read_params(path, config)), config)
        fingerprint = _fingerprint(config, params, statistics)
    placed = on_local_devices(in_precision(params, clip.precision))
    # cuDNN's attention has been checked for CLIP's heads only.
    vision = clip.config.vision_config
    like_clip = config.hidden_size // config.num_attention_heads == vision.hidden_size // vision.num_attention_heads
    return Guide(source, config, placed, *statistics, fingerprint, clip.precision, clip.fused_attention and like_clip)


def _as_trained(files: Sequence[Path], config: Dinov2Config, fingerprint: str) -> tuple[Params, PixelStatistics] | None:
    folder, stated = files[0].parent, None
    with contextlib.suppress(ZegotError):  # the fault may be in a setting that the run never read
        stated = _stated_statistics(folder)
    listed = listed_statistics(folder, _IMAGENET)
    for params in sources.each_readable(files, lambda path: _read_params(path, config)):
        if stated and _fingerprint(config, params, stated) == fingerprint:
            return params, stated
        if listed != stated and _fingerprint(config, params, listed) == fingerprint:
            _log.warning(
                "This run gives its guide pixels as it did in training, so its results stay the same. The config in %s "
                "asks for others, and a run trained afresh may be better.",
                folder,
            )
            return params, listed
    return None


def _fingerprint(config: Dinov2Config, params: Params, statistics: PixelStatistics) -> str:
    return digest_of([*statistics, *(getattr(config, key) for key in _SHAPELESS_SETTINGS)], params)


def _read_config(folder: Path, source: str) -> Dinov2Config:
    path = folder / layout.CONFIG_FILE
    stored = layout.read_object(path)
    if (kind := stored.get("model_type")) != "dinov2":
        raise ZegotError(f"The guide {source!r} is a {kind!r} model. It must be a 'dinov2', such as {_SMALLEST}.")
    stored |= {key: _size(stored[key], key, path) for key in _SIZES if key in stored}
    # This only starts the layers' scales. Hugging Face's Flax code also multiplies the trained ones by it.
    config = Dinov2Config.from_dict(stored | {"layerscale_value": 1.0})
    for key in ("mlp_ratio", "layer_norm_eps"):
        if not isinstance(value := getattr(config, key), int | float) or not 0 < value < math.inf:
            raise ZegotError(f"{path} has the {key} {value!r}. Give a number above 0.")
    if config.num_channels != 3:
        raise ZegotError(f"{path} describes a model of {config.num_channels!r} channels. Give a guide for RGB photos.")
    check_tower("guide's", config.hidden_size, config.num_attention_heads, config.hidden_act, folder)
    config.mlp_ratio = _MlpRatio(config.mlp_ratio)
    return config


def _size(stated: Any, key: str, path: Path) -> int:
    """A square may be given as its height and width."""
    is_square = isinstance(stated, list) and len(stated) == 2 and stated[0] == stated[1]
    size = stated[0] if is_square else stated
    if not isinstance(size, int) or size < 1:
        raise ZegotError(f"{path} has the {key} {stated!r}. Use a DINOv2 for which that is one whole number.")
    return size


def _read_params(path: Path, config: Dinov2Config) -> Params:
    """A classifier keeps its DINOv2 under `dinov2.`, beside a head that is of no use here."""
    tensors = {
        name.removeprefix("dinov2."): tensor
        for name, tensor in open_clip_format.unwrapped(weights.read_tensors(path)).items()
        if not name.startswith("classifier.")
    }
    pixels = jax.ShapeDtypeStruct((1, config.image_size, config.image_size, 3), jnp.float32)
    shapes = jax.eval_shape(FlaxDinov2Module(config).init, jax.random.key(0), pixels)["params"]
    return weights.fitted(tensors, shapes, path)


def _stated_statistics(folder: Path) -> PixelStatistics:
    processor = image_processor(folder) or {}
    if processor.get("do_normalize", True) and not processor.keys() >= {"image_mean", "image_std"}:
        _log.warning(
            "%s does not give image_mean and image_std, so the usual ones of a DINOv2 are assumed.",
            folder / layout.PREPROCESSOR_FILE,
        )
    return stated_statistics(processor, _IMAGENET, folder)
