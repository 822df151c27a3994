"""The architecture, tokenizer and files of `mini`, the bundled miniature CLIP."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import flax.serialization
import tokenizers
from transformers import CLIPConfig, CLIPTokenizerFast
from transformers.models.clip.modeling_flax_clip import FlaxCLIPModule

from zegot_jax.clip.model import PIXEL_MEAN, PIXEL_STD


def write_tokenizer(captions: Iterable[str], folder: Path) -> CLIPTokenizerFast:
    """Learns byte-level BPE merges and writes them in CLIP's layout, which spells any text."""
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    learner = tokenizers.Tokenizer(tokenizers.models.BPE(end_of_word_suffix="</w>"))
    learner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    trainer = tokenizers.trainers.BpeTrainer(vocab_size=400, end_of_word_suffix="</w>", show_progress=False)
    learner.train_from_iterator(captions, trainer)
    merges = json.loads(learner.to_str())["model"]["merges"]

    tokens = [*alphabet, *(f"{byte}</w>" for byte in alphabet), *("".join(pair) for pair in merges)]
    tokens = [*dict.fromkeys(tokens), "<|startoftext|>", "<|endoftext|>"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps({token: index for index, token in enumerate(tokens)}))
    (folder / "merges.txt").write_text("#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in merges), "utf-8")
    (folder / "tokenizer_config.json").write_text(
        json.dumps({"tokenizer_class": "CLIPTokenizer", "model_max_length": 77}, indent=2)
    )
    return CLIPTokenizerFast.from_pretrained(folder)


def build_module(tokenizer: CLIPTokenizerFast, image_size: int) -> FlaxCLIPModule:
    text = {
        "vocab_size": len(tokenizer),
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "bos_token_id": tokenizer.bos_token_id,
        "eos_token_id": tokenizer.eos_token_id,
        "pad_token_id": tokenizer.eos_token_id,
    }
    vision = {
        "hidden_size": 96,
        "intermediate_size": 256,
        "num_hidden_layers": 6,
        "num_attention_heads": 3,
        "image_size": image_size,
        "patch_size": 8,
    }
    return FlaxCLIPModule(CLIPConfig(text_config=text, vision_config=vision, projection_dim=64))


def write_model(
    module: FlaxCLIPModule,
    params: dict[str, Any],
    folder: Path,
    mean: Sequence[float] = PIXEL_MEAN,
    std: Sequence[float] = PIXEL_STD,
) -> None:
    module.config.save_pretrained(folder)
    (folder / "flax_model.msgpack").write_bytes(flax.serialization.to_bytes(params))
    preprocessor = {
        "image_processor_type": "CLIPImageProcessor",
        "size": module.config.vision_config.image_size,
        "crop_size": module.config.vision_config.image_size,
        "image_mean": mean,
        "image_std": std,
    }
    (folder / "preprocessor_config.json").write_text(json.dumps(preprocessor, indent=2))
