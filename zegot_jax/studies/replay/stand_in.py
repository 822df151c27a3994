"""A CLIP with hand-set weights. It reads an embedding back from a patch's pixels, and looks one up for a name."""

from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from transformers import CLIPConfig
from transformers.models.clip.modeling_flax_clip import FlaxCLIPModule

from zegot_jax.clip.files.weights import parameter_shapes
from zegot_jax.clip.model import Params
from zegot_jax.miniature import architecture
from zegot_jax.model.prompts import TEMPLATES
from zegot_jax.studies.replay.embeddings import LEVELS_PER_DEVIATION, PATCH, Embeddings, spell

GRID = 4
LAYERS = 2
_WORD_DEVIATION = 0.02  # that of CLIP's word embeddings
_NAME_LOGIT = 3.7  # leaves two random prompts at a cosine of 0.92, like two real templates
_ALL_ATTENTION = 30.0


def write_clip(embeddings: Embeddings, folder: Path) -> None:
    rng, size = np.random.default_rng(0), embeddings.texts.shape[1]
    width = size + 4
    # Directions with zero mean, which LayerNorm only rescales: a basis for embeddings, a mark and a blank.
    directions = np.linalg.qr(np.column_stack([np.ones(width), rng.normal(size=(width, size + 2))]))[0]
    basis, mark, blank = directions[:, 1:-2], directions[:, -2], directions[:, -1]
    tokenizer = architecture.write_tokenizer([*embeddings.names, *TEMPLATES], folder)
    tower = {"hidden_size": width, "intermediate_size": 4, "num_attention_heads": 1}
    config = CLIPConfig(
        text_config=tower | {"num_hidden_layers": 1, "vocab_size": len(tokenizer)},
        vision_config=tower | {"num_hidden_layers": LAYERS, "patch_size": PATCH, "image_size": GRID * PATCH},
        projection_dim=size,
    )
    # With these weights a block changes nothing.
    params = jax.tree.map_with_path(
        lambda path, leaf: np.full(leaf.shape, path[-1].key == "scale", np.float32), parameter_shapes(config)
    )
    params["logit_scale"][...] = np.log(100)
    params["text_projection"]["kernel"][:] = params["visual_projection"]["kernel"][:] = basis

    text, word_length = params["text_model"], _WORD_DEVIATION * width**0.5
    words = text["embeddings"]["token_embedding"]["embedding"]
    words[:] = rng.normal(0, _WORD_DEVIATION, words.shape)
    words[[tokenizer.bos_token_id, tokenizer.eos_token_id]] = word_length * blank
    for name, embedding in zip(embeddings.names, embeddings.texts, strict=True):
        words[tokenizer.vocab[f"{name}</w>"]] = word_length * (basis @ embedding + mark) / 2**0.5
    _attend_to_marks(text, basis, mark, _NAME_LOGIT)

    vision = params["vision_model"]
    per_level = embeddings.photos.std(0) / LEVELS_PER_DEVIATION
    # Pixels arrive as -1 to 1, and each value is spelt twice.
    vision["embeddings"]["patch_embedding"]["kernel"][:] = np.moveaxis(spell(basis * per_level * 127.5 / 2), 0, -1)
    vision["embeddings"]["position_embedding"]["embedding"][1:] = basis @ embeddings.photos.mean(0)
    vision["embeddings"]["class_embedding"][:] = mark
    # Patches attend to the class token, which is empty. It shuns itself, and so takes their mean.
    attention = _attend_to_marks(vision, basis, mark, _ALL_ATTENTION)
    attention["q_proj"]["kernel"][:, 0] = -2 * _ALL_ATTENTION * mark / width**0.5
    architecture.write_model(FlaxCLIPModule(config), params, folder, (0.5,) * 3, (0.5,) * 3)


def _attend_to_marks(
    tower: Params, basis: Float[np.ndarray, "width D"], mark: Float[np.ndarray, " width"], logit: float
) -> Params:
    """In the first block, each token adds a mean of the tokens' embeddings, where a marked one has an extra `logit`."""
    attention = tower["encoder"]["layers"]["0"]["self_attn"]
    attention["q_proj"]["bias"][0] = logit
    attention["k_proj"]["kernel"][:, 0] = mark
    attention["v_proj"]["kernel"][:] = basis @ basis.T
    attention["out_proj"]["kernel"][:] = np.eye(len(mark))
    return attention
