"""Finds a CLIP's files, given `mini`, a folder, a weights file or a hub name."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from zegot_jax.clip.files import hub, layout, open_clip_format
from zegot_jax.errors import ZegotError

MINI = "mini"
_TOKENIZER_REPOSITORY = "openai/clip-vit-base-patch16"  # OpenAI's and OpenCLIP's plain ViTs all have this tokenizer
_ADVICE = f"Give a hub name, a model's folder, a weights file, or {MINI!r} for the bundled miniature."


@dataclasses.dataclass(frozen=True)
class ClipFiles:
    source: str  # a name that finds the same files from any working directory
    weights: Path
    other_weights: Sequence[Path] = ()  # in the same folder, in other formats


def locate(source: str) -> ClipFiles:
    if "://" in source:
        raise ZegotError(f"The CLIP (clip.source or --clip) is the URL {source}, which is not read. {_ADVICE}")
    path = Path(__file__).parents[1] / MINI if source == MINI else Path(source).expanduser()
    if source and path.exists():
        name = source if source == MINI else str(path.absolute())
        first, *others = _weights_in(path.absolute()) if path.is_dir() else [path.absolute()]
        return ClipFiles(name, first, others)
    if not hub.is_hub_name(source):
        raise ZegotError(f"No CLIP weights at {source!r}: there is no such file or folder. {_ADVICE}")
    return ClipFiles(source, hub.fetch_weights(source))


def tokenizer_folder(weights: Path, has_openai_names: bool) -> Path:
    """OpenAI's and OpenCLIP's weights are often passed around without a tokenizer."""
    if layout.has_tokenizer(weights.parent):
        return weights.parent
    missing = (
        f"There is no tokenizer beside {weights}. Put tokenizer.json, or vocab.json and merges.txt, in "
        f"{weights.parent}."
    )
    if not has_openai_names and weights.suffix != ".pt":
        raise ZegotError(missing)
    try:
        return hub.fetch_tokenizer(_TOKENIZER_REPOSITORY)
    except ZegotError as error:
        raise ZegotError(f"{missing}\n{error}") from error


def _weights_in(folder: Path) -> list[Path]:
    config = folder / layout.CONFIG_FILE
    usual = layout.weight_files(config if config.is_file() else None)
    present = [folder / name for name in usual if (folder / name).is_file()]
    if not (config.is_file() and layout.is_clip_config(config)):  # timm's files beside OpenCLIP's hold one tower
        present = [path for path in present if path.name in layout.OPEN_CLIP_WEIGHTS] or present
    if present:
        return present
    places = (folder, folder / "checkpoints")
    others = sorted(path for place in places for path in place.glob("*") if path.suffix in layout.WEIGHT_SUFFIXES)
    if len(others) == 1 and open_clip_format.find_description(others[0]):
        return others
    advice = f"Give the file that you mean, such as {others[-1]}." if others else _ADVICE
    raise ZegotError(f"{folder} holds no CLIP weights under a usual name ({', '.join(usual)}). {advice}")
