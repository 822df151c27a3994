"""Finds a CLIP's files, given `mini`, a folder, a weights file or a hub name."""

import dataclasses
import re
from pathlib import Path

import huggingface_hub

from zegot_jax.errors import ZegotError

MINI = "mini"
# In order of preference: the last two need torch.
WEIGHT_FILES = (
    "flax_model.msgpack",
    "model.safetensors",
    "model.safetensors.index.json",
    "flax_model.msgpack.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
_SMALL_FILES = ["*.json", "merges.txt"]
_WEIGHT_SUFFIXES = (".msgpack", ".safetensors", ".bin", ".pt", ".pth")
_TOKENIZER_REPOSITORY = "openai/clip-vit-base-patch16"  # every OpenAI CLIP has the same tokenizer
_ADVICE = f"Give a hub name, a folder in Hugging Face's format, a weights file, or {MINI!r} for the bundled miniature."


@dataclasses.dataclass(frozen=True)
class ClipFiles:
    source: str  # a name that finds the same files from any working directory
    weights: Path
    tokenizer_folder: Path


def locate(source: str) -> ClipFiles:
    path = Path(__file__).parent / MINI if source == MINI else Path(source).expanduser()
    if source and path.exists():
        name = source if source == MINI else str(path.absolute())
        weights = _weights_in(path) if path.is_dir() else path
        return ClipFiles(name, weights, _tokenizer_folder(weights))
    if not _could_be_hub_name(source):
        raise ZegotError(f"No CLIP weights at {source!r}: there is no such file or folder. {_ADVICE}")
    weights = _download_weights(source)
    return ClipFiles(source, weights, _tokenizer_folder(weights))


def _could_be_hub_name(source: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)) and not source.endswith(_WEIGHT_SUFFIXES)


def _weights_in(folder: Path) -> Path:
    for name in WEIGHT_FILES:
        if (folder / name).is_file():
            return folder / name
    raise ZegotError(f"{folder} holds no CLIP weights: expected one of {', '.join(WEIGHT_FILES)}. {_ADVICE}")


def _tokenizer_folder(weights: Path) -> Path:
    folder = weights.parent
    if (folder / "tokenizer.json").is_file() or all((folder / name).is_file() for name in ("vocab.json", "merges.txt")):
        return folder
    advice = f"Put tokenizer.json, or vocab.json and merges.txt, in {folder}."
    if weights.suffix != ".pt":
        raise ZegotError(f"There is no tokenizer beside {weights}. {advice}")
    return _snapshot(_TOKENIZER_REPOSITORY, _SMALL_FILES, f"{weights.name} has no tokenizer of its own. {advice}")


def _download_weights(repository: str) -> Path:
    """Fetches one set of weights only: a repository often holds the same ones in three formats."""
    advice = f"Check the name and the connection, or download the model elsewhere and give its folder. {_ADVICE}"
    folder = _snapshot(repository, _SMALL_FILES, advice)
    patterns = ["flax_model*.msgpack", "model*.safetensors", "pytorch_model*.bin"]
    for candidate in sorted(patterns, key=lambda pattern: not any(folder.glob(pattern))):  # a cached format first
        folder = _snapshot(repository, [*_SMALL_FILES, candidate], advice)
        if found := sorted(folder.glob(candidate)):
            stem, suffix = candidate.split("*")
            whole = folder / f"{stem}{suffix}"
            return whole if whole in found else folder / f"{whole.name}.index.json"
    raise ZegotError(f"The hub repository {repository!r} gave no CLIP weights. {advice}")


def _snapshot(repository: str, patterns: list[str], advice: str) -> Path:
    try:
        return Path(huggingface_hub.snapshot_download(repository, allow_patterns=patterns))
    except (OSError, ValueError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise ZegotError(f"Cannot get {repository!r} from the Hugging Face hub ({cause}). {advice}") from error
