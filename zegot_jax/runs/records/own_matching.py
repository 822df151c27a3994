"""How a record tells of a user's matching function: by its name, and by the plans that it gives.

The function itself is never stored, and the name is never looked up. Whoever opens the run must pass it again.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from zegot_jax.clip.model import Clip
from zegot_jax.errors import ZegotError
from zegot_jax.model.matching import FUNCTION, plans_from
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.runs.configs.settings import model_settings

_FINGERPRINT_SIZE = 8
_ROUNDING = 0.01  # relative; it allows for a product in bfloat16, which is a TPU's default


def setting_for(matching: MatchingFunction) -> str:
    """The value of `model.matching`, such as `function:softmax(temperature=0.1)`."""
    if not callable(matching):
        raise ZegotError(
            f"matching is {matching!r}. Give a function from scores to plans. The config's model.matching chooses "
            "among the built-in ones."
        )
    function, keywords = matching, ""
    if isinstance(matching, functools.partial):
        numbers = [f"{key}={value}" for key, value in matching.keywords.items() if isinstance(value, int | float)]
        function, keywords = matching.func, f"({', '.join(numbers)})" if numbers else ""
    return FUNCTION + getattr(function, "__name__", type(function).__name__) + keywords


def matching_fingerprint(matching: MatchingFunction | None, config: ConfigDict, clip: Clip) -> tuple[float, ...]:
    """A few random projections of its plans for fixed scores, which have the N and M of this config's crops."""
    if matching is None:
        return ()
    prompts, patches = model_settings(config).prompt_count, (config.data.crop_size // clip.patch_size) ** 2
    random = np.random.RandomState(0)  # NumPy promises that this stream never changes
    scores = random.normal(0, 0.2, (1, 1, 2, prompts, patches)).astype(np.float32)
    plans = np.asarray(jax.jit(functools.partial(plans_from, matching))(scores), np.float64)
    totals = plans.sum((-2, -1)).ravel()
    if not np.allclose(totals, 1, rtol=_ROUNDING):
        raise ZegotError(
            f"matching gave a plan that sums to {totals[np.abs(totals - 1).argmax()]:.4g}, for {prompts} prompts and "
            f"{patches} patches. Each plan must sum to 1, so divide by plans.sum((-2, -1), keepdims=True)."
        )
    projections = random.normal(size=(_FINGERPRINT_SIZE, plans.size)) @ plans.ravel() * np.sqrt(prompts * patches)
    return tuple(projections.round(5).tolist())


def is_same_matching(one: Sequence[float], other: Sequence[float]) -> bool:
    """Of two fingerprints."""
    return len(one) == len(other) and bool(np.linalg.norm(np.subtract(one, other)) <= _ROUNDING * np.linalg.norm(one))
