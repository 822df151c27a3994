"""Text embeddings for a class list, from learnt or hand-written prompts."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from zegot_jax.clip.model import Clip, Params
from zegot_jax.clip.towers import text
from zegot_jax.clip.towers.layers import l2_normalize
from zegot_jax.errors import ZegotError
from zegot_jax.model.settings import ModelSettings

PROMPT_KINDS = ("learnt", "handwritten", "ensemble")
TEMPLATES = (
    "a photo of a {}.",
    "a close-up picture of the {}.",
    "there is a {} in this scene.",
    "a small {} in the distance.",
    "a blurry snapshot of a {}.",
    "a sharp, bright image of the {}.",
    "part of a large {}.",
    "a {} in dim light.",
)

# Learnt prompts go through the text tower at every step. Hand-written ones are embedded once.
ClassInput = text.PackedTexts | Float[Array, "K N D"]


def initial_context(clip: Clip, settings: ModelSettings, key: PRNGKeyArray) -> Float[Array, "N C width"]:
    """Random vectors as long as real words. Much shorter ones give near-identical prompts and a uniform plan."""
    words = text.word_embeddings(clip.params)
    shape = (settings.num_prompts, settings.context_length, words.shape[1])
    return jax.random.normal(key, shape, jnp.float32) * np.float32(np.std(np.asarray(words), dtype=np.float64))


def prepare_classes(clip: Clip, settings: ModelSettings, texts: Sequence[str], shards: int = 1) -> ClassInput:
    if settings.prompts == "learnt":
        return text.pack_texts(clip, texts, settings.context_length, shards)
    templates = settings.templates or TEMPLATES
    for template in templates:
        if "{}" not in template:
            raise ZegotError(f"The template {template!r} has no {{}} to mark where the class name goes.")
    if settings.prompts == "handwritten":
        if settings.num_prompts > len(templates):
            raise ZegotError(f"model.num_prompts is {settings.num_prompts}, but there are {len(templates)} templates.")
        templates = templates[: settings.num_prompts]
    sentences = [template.replace("{}", name) for name in texts for template in templates]
    embeddings = text.encode_sentences(clip, clip.params, sentences).reshape(len(texts), len(templates), -1)
    return l2_normalize(embeddings.mean(1, keepdims=True)) if settings.prompts == "ensemble" else embeddings


def stock_text(clip: Clip, settings: ModelSettings, texts: Sequence[str]) -> Float[Array, "K D"]:
    """How CLIP reads these untrained: the mean of the templates."""
    ensemble = ModelSettings(prompts="ensemble", templates=settings.templates)
    return jnp.asarray(prepare_classes(clip, ensemble, texts))[:, 0]


def embed_classes(clip: Clip, clip_params: Params, params: Params, classes: ClassInput) -> Float[Array, "rows N D"]:
    """The first K rows are the K classes; packing may add a few more."""
    if isinstance(classes, text.PackedTexts):
        return text.encode_texts(clip, clip_params, classes, params["context"])
    return classes
