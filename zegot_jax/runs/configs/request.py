"""What a launch was asked for. A config is read and checked here, once, before any work begins."""

import dataclasses
from collections.abc import Collection
from typing import Any, Self

from ml_collections import ConfigDict

from zegot_jax.runs.configs.loading import differences, flatten, load_config
from zegot_jax.runs.configs.settings import check_config
from zegot_jax.runs.records.record import IDENTITY, with_absolute_paths


@dataclasses.dataclass(frozen=True)
class Request:
    """Only `load_inputs` changes it: by what a begun run has stored, and by what the data and the machine settle."""

    config: ConfigDict
    own: dict[str, Any]  # what the user named in a flag, or set to something else than the bundled config has

    @classmethod
    def of(cls, config: ConfigDict, given_keys: Collection[str] = ()) -> Self:
        """`given_keys` are those that the user set by name."""
        check_config(config)
        chosen = {*given_keys, *differences(load_config(config.origin.bundled or "base"), config)} - {*IDENTITY}
        return cls(with_absolute_paths(config), {key: value for key, value in flatten(config).items() if key in chosen})
