"""Ready lists of variants for `zegot ablate`: each maps a row's title to its config changes."""

from pathlib import Path
from typing import Any

from zegot_jax.errors import ZegotError
from zegot_jax.files import read_json
from zegot_jax.runs.configs.loading import flatten, load_config
from zegot_jax.runs.configs.recipes import LITERAL, PULLED

Variants = dict[str, dict[str, Any]]

_FULL: Variants = {"Full": {}}
_MATCHING: Variants = {
    "No matching": {"model.matching": "none"},
    "Bipartite matching": {"model.matching": "bipartite"},
    "Self-attention matching": {"model.matching": "attention"},
}
_HANDWRITTEN = {"model.prompts": "handwritten"}
_UNMATCHED = _HANDWRITTEN | {"model.matching": "none"}
_UNTRAINED: Variants = {"Untrained": {"total_steps": 0}}
_PAPERS_DECODER = {"model.decoder": "fpn", "model.decoder_weight": 0.2}
_VISUAL_PROMPTS = {"model.visual_prompts": 10}
_ATTENTION_DECODER = {"model.decoder": "attention", "model.decoder_weight": 0.5, "optimizer.decoder_rate_factor": 0.5}
_FINE_DECODER = {"model.decoder": "fine_attention", "model.decoder_weight": 0.9, "optimizer.decoder_rate_factor": 1.0}
_RANDOM_START = {"model.alignment": "random"}


def _settings_of(overlay: str) -> dict[str, Any]:
    """What the overlay changes in a config, whether or not that has the recipe."""
    new = flatten(load_config(f"{overlay}:context"))
    olds = [flatten(load_config(name)) for name in ("context", "context:literal")]
    changed = {key for key, value in new.items() if any(old[key] != value for old in olds)}
    return {key: value for key, value in new.items() if key in changed - {"name", "origin.bundled"}}


_FIXED: dict[str, Variants] = {
    "recipe": _UNTRAINED | {"Default": {}, "Pulled weights": PULLED, "Literal": LITERAL},
    "trial": {
        "Default": {},
        "Pulled weights": PULLED,
        "Literal": LITERAL,
        # A real CLIP's plain patches match their names poorly, so its text may need to move, or its read-out to change.
        "No drift penalty": {"loss.text_drift": 0.0},
        "MaskCLIP readout": {"model.readout": "maskclip"},
    },
    "restraints": {"Default": {}, "Pulled weights": PULLED},
    "recipe_long": {"Default, 10,000 steps": {"total_steps": 10_000, "optimizer.warmup_steps": 750, "batch_size": 4}},
    "recipe_random_start": {"Default, random Q": _RANDOM_START, "Literal, random Q": LITERAL | _RANDOM_START},
    "undrawn": {
        "Untrained": {"total_steps": 0, "model.decoder": "shared"},
        "No outlines": {"model.decoder": "shared", "data.undrawn": "all"},
    },
    "demo": {
        **_UNTRAINED,
        **_FULL,
        "MPOT branch alone": {"model.decoder_weight": 0.0},
        "Decoder alone": {"model.decoder_weight": 1.0},
        "No matching": _MATCHING["No matching"],
        "The paper's decoder and λ": _PAPERS_DECODER,
        "The paper's decoder and λ, no matching": _PAPERS_DECODER | _MATCHING["No matching"],
    },
    "otseg_parts": {
        **_FULL,
        "Visual prompts": _VISUAL_PROMPTS,
        "Attention decoder": _ATTENTION_DECODER,
        "Both": _VISUAL_PROMPTS | _ATTENTION_DECODER,
    },
    "fine_attention": {
        **_FULL,
        "Fine attention decoder": _FINE_DECODER,
        "Fine attention decoder and visual prompts": _VISUAL_PROMPTS | _FINE_DECODER,
    },
    "full": _FULL,
    "paper_matching": _FULL | _MATCHING,
    "paper_prompts": {
        **_FULL,
        "Hand-written prompts": _HANDWRITTEN,
        "Hand-written, no MPOT": _UNMATCHED,
        "Hand-written, no MPOT, no global text alignment": _UNMATCHED | {"model.alignment": "none"},
    },
    "paper_components": {
        **{f"MPOT on the last {count} layer(s)": {"mpot.layers": count} for count in (1, 3, 5, 9, 12)},
        **{f"N = {count}": {"model.num_prompts": count} for count in (2, 4, 6)},
        **{f"Context length {length}": {"model.context_length": length} for length in (8, 16, 32)},
    },
    "paper_layers": _FULL | {"Last-layer scores only": {"model.all_layer_scores": False}},
    "overview": {
        **_UNTRAINED,
        **_FULL,
        "MPOT branch alone": {"model.decoder_weight": 0.0},
        "Decoder alone": {"model.decoder_weight": 1.0},
        **_MATCHING,
        "Hand-written prompts": _HANDWRITTEN,
        "No global text alignment": {"model.alignment": "none"},
        "Random start of Q": {"model.alignment": "random"},
        "No self-training": {"training.self_training": False},
        "Inductive": {"training.setting": "inductive"},
        "Shared decoder": {"model.decoder": "shared"},
        "Shared decoder alone": {"model.decoder": "shared", "model.decoder_weight": 1.0},
        **{f"N = {count}": {"model.num_prompts": count} for count in (1, 2, 4, 6)},
    },
    "mpot_effect": {
        **{
            f"logit_scale {scale:g}, {title}": {"model.logit_scale": scale, "model.matching": matching}
            for scale in (1.0, 3.0, 10.0)
            for title, matching in (("MPOT", "sinkhorn"), ("no matching", "none"))
        },
        **{f"ε = {epsilon}": {"mpot.epsilon": epsilon} for epsilon in (0.002, 0.01, 0.25)},
    },
}
LISTS = (*_FIXED, "otseg")


def load_variants(source: str) -> Variants:
    if source in _FIXED:
        return _FIXED[source]
    if source == "otseg":  # read from the configs only now, since every command imports this module
        published = _settings_of("otseg") | {"model.readout": "plain"}  # `custom` has a read-out of its own
        return _FULL | {"OTSeg": published, "OTSeg with the recipe": _settings_of("otseg_recipe")}
    if not Path(source).is_file():
        raise ZegotError(f"There is no list of variants {source!r}. Give a JSON file, or one of {', '.join(LISTS)}.")
    variants = read_json(Path(source))
    if not (isinstance(variants, dict) and variants and all(isinstance(row, dict) for row in variants.values())):
        raise ZegotError(f'{source} must map titles to changes, as in {{"Two prompts": {{"model.num_prompts": 2}}}}.')
    return variants
