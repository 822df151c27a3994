"""The `model` and `mpot` sections of a config, as plain typed fields. `configs/base.py` explains each."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, Float

MatchingFunction = Callable[[Float[Array, "*batch N M"]], Float[Array, "*batch N M"]]  # from scores to plans


@dataclasses.dataclass(frozen=True)
class MpotSettings:
    layers: int = 5
    epsilon: float = 0.05
    method: str = "implicit"
    tolerance: float = 1e-5
    max_iterations: int = 100


@dataclasses.dataclass(frozen=True)
class ModelSettings:
    prompts: str = "learnt"
    num_prompts: int = 4
    context_length: int = 8
    templates: tuple[str, ...] = ()
    alignment: str = "identity"
    readout: str = "plain"
    all_layer_scores: bool = True
    matching: str = "sinkhorn"
    logit_scale: float = 1.0
    centred: bool = False
    decoder: str = "fpn"
    decoder_width: int = 256
    decoder_weight: float = 0.2
    visual_prompts: int = 0
    dropout: float = 0.0
    stochastic_depth: float = 0.0
    guide: str = ""
    guide_size: int = 0
    crop_size: int = 512  # that of `data`, which CLIP's pixels are shrunk to if the guide has a size of its own
    mpot: MpotSettings = MpotSettings()
    # The user's own, which `matching` then names. Not every callable can be hashed.
    matching_function: MatchingFunction | None = dataclasses.field(default=None, hash=False)

    @property
    def prompt_count(self) -> int:
        return 1 if self.prompts == "ensemble" else self.num_prompts
