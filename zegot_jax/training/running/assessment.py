"""Scoring a run from within training, and at its end telling what training bought."""

import logging
from collections.abc import Mapping
from typing import Any

from zegot_jax.clip.model import Params
from zegot_jax.errors import ZegotError
from zegot_jax.inference.pipeline import Pipeline
from zegot_jax.inference.scoring.data_set import evaluate
from zegot_jax.inference.scoring.metrics import HEADLINES
from zegot_jax.runs.sharing.restore import LoadedRun
from zegot_jax.training.additions.findings import Findings, look_for_undrawn
from zegot_jax.training.running.launch import Inputs
from zegot_jax.training.step import TrainState

_log = logging.getLogger(__name__)


class Assessor:
    def __init__(self, inputs: Inputs, params: Params) -> None:
        self._inputs, self._config = inputs, inputs.record.config
        self.pipeline = Pipeline.of_run(LoadedRun(inputs.record, inputs.trainer.model, params, 0))
        if not self._config.data.photo_scale:  # at its own scale a photo may have thousands of windows
            self.pipeline.predictor.kept = inputs.kept

    def score(self, state: TrainState) -> dict[str, Any]:
        return self._score_weights(state.params) | {"step": int(state.step)}

    def held_out_miou(self, params: Params) -> float:
        self.pipeline.predictor.set_params(params)
        inputs = self._inputs
        return inputs.held_out.miou(self.pipeline, self._config, inputs.data, inputs.trainer.classes)

    def final(self, state: TrainState, began_from: Params | None) -> tuple[dict[str, Any], Findings | None]:
        """Leaves `pipeline` with the trained weights. `began_from` is None if those weights are lost."""
        result, findings = self.score(state), None
        if state.step and (photos := self._config.baseline_photos):
            _log.info("Comparing with the weights that the run began from, and with CLIP alone.")
            trained = result if photos >= result["images"] else self._score(self.pipeline, photos)
            baselines = {
                "clip": self._score_stock_clip(photos),
                "untrained": None if began_from is None else self._score_weights(began_from, photos),
            }
            result["gain"] = compare(baselines, trained, bool(self._inputs.trainer.classes.undrawn))
            if self._config.init_from:
                result["gain"]["borrowed"] = True
            self.pipeline.predictor.set_params(state.params)
        if self._inputs.trainer.classes.undrawn:
            findings = look_for_undrawn(self.pipeline, self._inputs)
            result["found"] = findings.summary()
        return result, findings

    def _score_weights(self, params: Params, limit: int | None = None) -> dict[str, Any]:
        self.pipeline.predictor.set_params(params)
        return self._score(self.pipeline, limit)

    def _score(self, pipeline: Pipeline, limit: int | None) -> dict[str, Any]:
        return evaluate(pipeline, self._inputs.data, self._config.data.eval_split, limit=limit)

    def _score_stock_clip(self, limit: int) -> dict[str, Any] | None:
        """What `predict --clip` gives, which is a user's real alternative to training."""
        try:
            return self._score(Pipeline.of_clip(self._inputs.trainer.model.clip), limit)
        except ZegotError as error:  # such as a name that fits after the learnt prompts, but not in a template
            _log.warning("CLIP alone is left out of the comparison. %s", error)
            return None


def compare(
    baselines: Mapping[str, Mapping[str, Any] | None], trained: Mapping[str, Any], undrawn: bool = False
) -> dict[str, Any]:
    """The `gain` entry of a result. Warns if training did harm."""
    scores = {name: result for name, result in {**baselines, "trained": trained}.items() if result}
    before, after = scores.get("untrained", {}).get("miou_unseen"), trained["miou_unseen"]
    if before is not None and after is not None and round(after, 2) < round(before, 2):  # as they are printed
        advice = "raise loss.text_drift"
        _log.warning(
            "Training made the unseen classes worse: their mIoU on %d photos fell from %.2f to %.2f. If the run was "
            "not just a short trial, %s.",
            *(trained["images"], before, after),
            "see in found.png what was taken for them, and try other wordings" if undrawn else advice,
        )
    headlines = {name: {key: result[key] for key in HEADLINES} for name, result in scores.items()}
    return {"images": trained["images"], **headlines}
