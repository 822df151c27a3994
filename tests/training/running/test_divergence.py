"""The advice after a divergence leads to sound weights."""

import json

import pytest

from tests.helpers import train
from zegot_jax.errors import TrainingDivergedError
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.training import parallel


@pytest.mark.slow
def test_the_same_command_with_a_lower_rate_gives_the_run_that_never_diverged(config, run, tmp_path):
    with pytest.raises(
        TrainingDivergedError, match=r"Lower optimizer.learning_rate, now 300.*starts afresh.*set aside"
    ):
        train(overridden(config, {"optimizer.learning_rate": 300, "checkpoint_every": 1}), tmp_path)
    assert train(config, tmp_path).result == json.loads((run / "eval.json").read_text())


@pytest.mark.slow
def test_only_the_checkpoints_from_the_rise_of_the_loss_are_set_aside(config, tmp_path, monkeypatch):
    factors, unreplicate = iter([1, 1, 1, 1, 1, 50, 50, 1e6]), parallel.unreplicate

    def with_rising_loss(tree):
        values = unreplicate(tree)
        is_metrics = isinstance(values, dict) and "loss" in values
        return values | {"loss": 10.0 * next(factors)} if is_metrics else values

    monkeypatch.setattr(parallel, "unreplicate", with_rising_loss)
    with pytest.raises(TrainingDivergedError, match=r"At step 8.*began at 10 and is now 1e\+07.*resumes from step 3"):
        train(config, tmp_path)
    assert sorted(path.name for path in Checkpoints(tmp_path).folder.iterdir()) == ["3", "6.damaged-1"]
