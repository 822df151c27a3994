"""Turns a `clip.source` into a `Clip`."""

import os
from pathlib import Path

import jax
from transformers import CLIPConfig, CLIPTokenizerFast

from zegot_jax.clip import openai_format, sources, weights
from zegot_jax.clip.model import PIXEL_MEAN, PIXEL_STD, PRECISIONS, Clip
from zegot_jax.errors import ZegotError, require_choice
from zegot_jax.files import read_json


def load_clip(source: str | os.PathLike[str], precision: str = "float32") -> Clip:
    """Loads `mini`, a folder, a weights file or a hub name. `precision` is the towers' arithmetic."""
    require_choice("clip.precision", precision, PRECISIONS)
    if precision == "auto":
        precision = "float32" if jax.default_backend() == "cpu" else "bfloat16"
    files = sources.locate(os.fspath(source))
    folder = files.weights.parent
    tensors = weights.read_tensors(files.weights)
    if openai_format.has_openai_names(tensors):
        tensors, config = openai_format.convert(tensors, files.weights)
    else:
        config = read_config(folder)
    tokenizer = read_tokenizer(files.tokenizer_folder)
    if len(tokenizer) > config.text_config.vocab_size:
        raise ZegotError(
            f"The tokenizer in {files.tokenizer_folder} has {len(tokenizer)} tokens, but the weights know only "
            f"{config.text_config.vocab_size}. Use the tokenizer that came with the weights."
        )
    preprocessor_path = folder / "preprocessor_config.json"
    preprocessor = read_json(preprocessor_path) if preprocessor_path.is_file() else {}
    return Clip(
        source=files.source,
        config=config,
        params=weights.to_flax_params(tensors, config, files.weights),
        tokenizer=tokenizer,
        pixel_mean=tuple(preprocessor.get("image_mean", PIXEL_MEAN)),
        pixel_std=tuple(preprocessor.get("image_std", PIXEL_STD)),
        precision=precision,
    )


def read_config(folder: Path) -> CLIPConfig:
    path = folder / "config.json"
    if not path.is_file():
        raise ZegotError(f"{path} is missing. Put the model's config.json beside its weights.")
    stored = read_json(path)
    if stored.get("model_type") != "clip":
        raise ZegotError(f"{path} describes a {stored.get('model_type')!r} model. Use a CLIP with both towers.")
    return CLIPConfig.from_dict(stored)


def read_tokenizer(folder: Path) -> CLIPTokenizerFast:
    try:
        return CLIPTokenizerFast.from_pretrained(folder, local_files_only=True)
    except Exception as error:  # the tokenizers library raises bare Exception
        raise ZegotError(f"Cannot read the tokenizer in {folder} ({error}). Download its files again.") from error
