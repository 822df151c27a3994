"""ZegOT: zero-shot semantic segmentation with a frozen CLIP and optimal transport of text prompts."""

import importlib
from typing import TYPE_CHECKING, Any

from zegot_jax.errors import ZegotError

if TYPE_CHECKING:
    from zegot_jax.classes import HIDDEN, UNDRAWN, UNLABELLED, VOID
    from zegot_jax.inference.segmenter import Segmentation, Segmenter
    from zegot_jax.jobs.evaluation import evaluate
    from zegot_jax.jobs.model import Model
    from zegot_jax.jobs.training import batches, train
    from zegot_jax.runs.configs.loading import load_config

__version__ = "0.6.1"
__all__ = [
    "HIDDEN",
    "UNDRAWN",
    "UNLABELLED",
    "VOID",
    "Model",
    "Segmentation",
    "Segmenter",
    "ZegotError",
    "batches",
    "evaluate",
    "load_config",
    "train",
]

_LAZY = {
    **dict.fromkeys(("HIDDEN", "UNDRAWN", "UNLABELLED", "VOID"), "classes"),
    "Model": "jobs.model",
    "Segmentation": "inference.segmenter",
    "Segmenter": "inference.segmenter",
    "batches": "jobs.training",
    "evaluate": "jobs.evaluation",
    "load_config": "runs.configs.loading",
    "train": "jobs.training",
}


def __getattr__(name: str) -> Any:
    # JAX and transformers take seconds to import, which `zegot --help` must not pay.
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
