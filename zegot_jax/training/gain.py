"""What training bought: the untrained and the trained model, scored on the same photos."""

import logging
from collections.abc import Mapping
from typing import Any

from zegot_jax.inference.metrics import HEADLINES

_log = logging.getLogger(__name__)


def compare(untrained: Mapping[str, Any], trained: Mapping[str, Any]) -> dict[str, Any]:
    """The `gain` entry of a result. Warns if training did harm."""
    before, after = untrained["miou_unseen"], trained["miou_unseen"]
    if before is not None and after is not None and after < before:
        _log.warning(
            "Training made the unseen classes worse: their mIoU on %d photos fell from %.2f to %.2f. If the run was "
            "not just a short trial, lower optimizer.text_rate_factor or raise optimizer.text_pull.",
            *(trained["images"], before, after),
        )
    return {
        "images": trained["images"],
        "untrained": {key: untrained[key] for key in HEADLINES},
        "trained": {key: trained[key] for key in HEADLINES},
    }
