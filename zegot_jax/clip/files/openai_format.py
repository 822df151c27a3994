"""OpenAI's tensor names, which OpenCLIP shares: whose they are, and their translation into Hugging Face's."""

import enum
import re
from pathlib import Path

import numpy as np
from transformers import CLIPConfig

from zegot_jax.clip.conventions import OPENAI_HEAD_WIDTH
from zegot_jax.errors import ZegotError

_SETTINGS = ("input_resolution", "context_length", "vocab_size")  # only OpenAI's own files have these as tensors
_WIDEST_OPENAI_TOWER = 1024
# Left by DistributedDataParallel and torch.compile, and by OpenCLIP's "custom text" models.
_WRAPPERS = re.compile(r"^(state_dict\.|module\.|_orig_mod\.)*(text\.)?")
_UNSUPPORTED = {
    r"^visual\.layer1\.": "a ResNet image tower",
    r"^visual\.trunk\.": "an image tower from timm (ConvNeXt, EVA, SigLIP, MobileCLIP and others)",
    r"^text_decoder\.|^visual\.attn_pool": "an attentional pooler or a text decoder (CoCa)",
    r"^transformer\.(embeddings|encoder|shared)\.": "a text tower from Hugging Face (RoBERTa, mT5 and others)",
    r"\.ls_1\.gamma$": "layer scale",
}
_RENAMES = (
    (r"^visual\.transformer\.resblocks", "vision_model.encoder.layers"),
    (r"^transformer\.resblocks", "text_model.encoder.layers"),
    (r"^visual\.class_embedding", "vision_model.embeddings.class_embedding"),
    (r"^visual\.conv1", "vision_model.embeddings.patch_embedding"),
    (r"^visual\.positional_embedding", "vision_model.embeddings.position_embedding.weight"),
    (r"^visual\.ln_pre", "vision_model.pre_layrnorm"),
    (r"^visual\.ln_post", "vision_model.post_layernorm"),
    (r"^visual\.proj$", "visual_projection.kernel"),
    (r"^token_embedding", "text_model.embeddings.token_embedding"),
    (r"^positional_embedding", "text_model.embeddings.position_embedding.weight"),
    (r"^ln_final", "text_model.final_layer_norm"),
    (r"^text_projection$", "text_projection.kernel"),
    (r"\.ln_(\d)", r".layer_norm\1"),
    (r"\.attn\.", ".self_attn."),
    (r"\.c_fc", ".fc1"),
    (r"\.c_proj", ".fc2"),
)


class Origin(enum.Enum):
    HUGGING_FACE = enum.auto()
    OPENAI = enum.auto()
    OPEN_CLIP = enum.auto()
    EITHER = enum.auto()  # a bare state dict, which OpenAI's code or OpenCLIP may have saved


def unwrapped(tensors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {_WRAPPERS.sub("", name): tensor for name, tensor in tensors.items()}


def origin_of(tensors: dict[str, np.ndarray], path: Path) -> Origin:
    bare = unwrapped(tensors)
    if not any(name.startswith("visual.") for name in bare):
        return Origin.HUGGING_FACE
    if "input_resolution" in bare:
        return Origin.OPENAI
    too_wide = np.size(bare.get("visual.class_embedding", ())) > _WIDEST_OPENAI_TOWER
    if too_wide or bare.keys() != tensors.keys() or path.name.startswith("open_clip"):
        return Origin.OPEN_CLIP
    return Origin.EITHER


def convert(tensors: dict[str, np.ndarray], path: Path) -> tuple[dict[str, np.ndarray], CLIPConfig]:
    """Gives unwrapped tensors Hugging Face's names, and reads their sizes. The rest of the config is OpenAI's."""
    for pattern, kind in _UNSUPPORTED.items():
        if any(re.search(pattern, name) for name in tensors):
            raise ZegotError(f"{path} has {kind}, which is not supported. Use a plain ViT CLIP, such as ViT-B-16.")
    renamed = {}
    for name, tensor in tensors.items():
        # A bias on every logit changes no softmax.
        if name in (*_SETTINGS, "logit_bias") or name.endswith("attn_mask"):
            continue
        if name == "logit_scale":
            tensor = tensor.squeeze()
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        if ".in_proj_" in name:
            for letter, part in zip("qkv", np.array_split(tensor, 3), strict=True):
                renamed[name.replace(".in_proj_", f".{letter}_proj.")] = part
        else:
            renamed[name] = tensor
    try:
        return renamed, _infer_config(renamed)
    except KeyError as error:
        raise ZegotError(f"{path} lacks the tensor {error}. Use a whole ViT CLIP, with both towers.") from None


def _infer_config(tensors: dict[str, np.ndarray]) -> CLIPConfig:
    def tower(prefix: str) -> dict[str, int]:
        inner, width = tensors[f"{prefix}.encoder.layers.0.mlp.fc1.weight"].shape
        layers = {name.split(".")[3] for name in tensors if name.startswith(f"{prefix}.encoder.layers.")}
        return {
            "hidden_size": width,
            "intermediate_size": inner,
            "num_hidden_layers": len(layers),
            "num_attention_heads": max(1, width // OPENAI_HEAD_WIDTH),
        }

    patch = tensors["vision_model.embeddings.patch_embedding.weight"].shape[-1]
    grid = round((len(tensors["vision_model.embeddings.position_embedding.weight"]) - 1) ** 0.5)
    text = {
        "vocab_size": len(tensors["text_model.embeddings.token_embedding.weight"]),
        "max_position_embeddings": len(tensors["text_model.embeddings.position_embedding.weight"]),
    }
    return CLIPConfig(
        text_config=tower("text_model") | text,
        vision_config=tower("vision_model") | {"patch_size": patch, "image_size": grid * patch},
        projection_dim=tensors["text_projection.kernel"].shape[1],
    )
