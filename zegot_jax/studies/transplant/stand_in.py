"""A CLIP whose image tower is a ViT-B/16 trained on ImageNet, and whose words are rows of that model's classifier."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from zegot_jax.clip.files import hub
from zegot_jax.clip.files.weights import Tensors, read_tensors
from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError
from zegot_jax.studies.hand_set import HandSetClip, unit

DONOR = "google/vit-base-patch16-224"
_EPSILON = 1e-6
_SHAPE = {
    **{"hidden_size": 768, "intermediate_size": 3072, "num_attention_heads": 12, "num_hidden_layers": 12},
    **{"patch_size": 16, "image_size": 224, "hidden_act": "gelu", "layer_norm_eps": _EPSILON},
}
# For the last word of each of VOC's names, ImageNet classes and ranges of them. The choice is model-labelled.
# ImageNet has no person, horse or plant, so those get what they wear, pull or stand in, and are poor.
_MEANINGS = {
    "aeroplane": "404 895",
    "bicycle": "444 671",
    "bird": "7-24 80-100 127-146",
    "boat": "472 484 510 554 576 625 628 780 814 871 914",
    "bottle": "440 720 737 898 907",
    "bus": "654 779 874",
    "car": "436 468 511 609 627 656 661 751 817",
    "cat": "281-285",
    "chair": "423 559 765 857",
    "cow": "345 346",
    "table": "532",
    "dog": "151-268",
    "horse": "339 603",
    "motorbike": "665 670",
    "person": "474 608 610 834 837 841 903 981-983",
    "plant": "738 883",
    "sheep": "348 349",
    "sofa": "831",
    "train": "466 547 705 820",
    "monitor": "527 664 782 851",
    "background": "799 825 905 912 958 970 972 975-979",
}
# CLIP's photos lie in one cone and its texts in another, so any pair has a cosine near 0.2. Two axes hold the cones.
_OWN_AXES = 510
_PHOTO_CONE, _TEXT_CONE = 0.55, 0.78  # the cone's share of an embedding's squared length
_COSINE_OF_CONES = 0.3
_PHOTO_LENGTH = 14.0  # typical, on its own axes
_FAINT = 1e-6


def write_clip(folder: Path) -> None:
    if not (files := hub.fetch_files(DONOR, ["model.safetensors"])):
        raise ZegotError(f"{DONOR} no longer has a model.safetensors on the hub, so the stand-in cannot be made.")
    vit = read_tensors(files / "model.safetensors")
    rows = vit["classifier.weight"].astype(float)
    rows -= rows.mean(0)
    axes = _main_axes(rows)
    words = {word: _text(rows[_members(meaning)] @ axes) for word, meaning in _MEANINGS.items()}
    clip = HandSetClip(words, _SHAPE, folder)
    vision = clip.params["vision_model"]
    _copy_embeddings(vit, vision)
    for index, block in vision["encoder"]["layers"].items():
        _copy_block(vit, f"vit.encoder.layer.{index}", block)
    vision["post_layernorm"]["bias"][:] = 1
    clip.params["visual_projection"]["kernel"][:] = _projection(vit, axes)
    clip.write()


def _members(meaning: str) -> list[int]:
    ends = [list(map(int, part.split("-"))) for part in meaning.split()]
    return [index for own in ends for index in range(own[0], own[-1] + 1)]


def _main_axes(rows: Float[np.ndarray, "classes width"]) -> Float[np.ndarray, "width own"]:
    """They span most of the classifier. They are turned at random, since Adam would treat ordered axes differently."""
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(_OWN_AXES, _OWN_AXES)))[0]
    return (turn @ np.linalg.svd(rows, full_matrices=False)[2][:_OWN_AXES]).T


def _text(rows: Float[np.ndarray, "members own"]) -> Float[np.ndarray, " D"]:
    cone = np.array([_COSINE_OF_CONES, np.sqrt(1 - _COSINE_OF_CONES**2)])
    return np.concatenate([np.sqrt(1 - _TEXT_CONE) * unit(unit(rows).mean(0)), np.sqrt(_TEXT_CONE) * cone])


def _copy_embeddings(vit: Tensors, vision: Params) -> None:
    """The donor has no norm after its embeddings. CLIP's only scales what is far fainter than its epsilon."""
    stored = {name.removeprefix("vit.embeddings."): tensor for name, tensor in vit.items()}
    embeddings, positions = vision["embeddings"], stored["position_embeddings"][0].copy()
    positions[1:] += stored["patch_embeddings.projection.bias"]  # CLIP's patches have no bias
    kernel = stored["patch_embeddings.projection.weight"].transpose(2, 3, 1, 0)
    embeddings["patch_embedding"]["kernel"][:] = _FAINT * kernel
    embeddings["position_embedding"]["embedding"][:] = _FAINT * positions
    embeddings["class_embedding"][:] = _FAINT * stored["cls_token"].ravel()
    vision["pre_layrnorm"]["scale"][:] = np.sqrt(_EPSILON) / _FAINT


def _copy_block(vit: Tensors, prefix: str, block: Params) -> None:
    attention = block["self_attn"]
    parts = {f"attention.attention.{name}": attention[f"{name[0]}_proj"] for name in ("query", "key", "value")}
    parts |= {"attention.output.dense": attention["out_proj"]}
    parts |= {"intermediate.dense": block["mlp"]["fc1"], "output.dense": block["mlp"]["fc2"]}
    parts |= {"layernorm_before": block["layer_norm1"], "layernorm_after": block["layer_norm2"]}
    for name, part in parts.items():
        part["kernel" if "kernel" in part else "scale"][:] = vit[f"{prefix}.{name}.weight"].T
        part["bias"][:] = vit[f"{prefix}.{name}.bias"]


def _projection(vit: Tensors, axes: Float[np.ndarray, "width own"]) -> Float[np.ndarray, "width D"]:
    """It holds the donor's last gain and bias. CLIP's own norm gives a token of mean 1, which carries the constants."""
    gained = np.pad(vit["vit.layernorm.weight"][:, None] * axes, ((0, 0), (0, 2)))
    cone = _PHOTO_LENGTH * np.sqrt(_PHOTO_CONE / (1 - _PHOTO_CONE))
    constants = np.concatenate([vit["vit.layernorm.bias"] @ axes, [cone, 0]])
    return gained - gained.mean(0) + constants / len(axes)
