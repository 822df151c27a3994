"""For tests that train in processes of their own."""

import json

import numpy as np
import pytest

from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics

SIGNAL_AT_STEP = """
import os
from zegot_jax.training.running.monitor import Monitor
submit = Monitor.submit
Monitor.submit = lambda self, step, metrics: (submit(self, step, metrics), step == {step} and os.killpg(0, {number}))
"""


def losses_in(workdir):
    return [(line["step"], line["loss"]) for line in read_metrics(workdir) if "loss" in line]


def assert_close(workdir, other):
    np.testing.assert_allclose(losses_in(workdir), losses_in(other), rtol=1e-4)
    found, expected = (Checkpoints(folder).restore().arrays for folder in (workdir, other))
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, atol=1e-4, rtol=1e-3, err_msg=name)
    found, expected = (json.loads((folder / "eval.json").read_text()) for folder in (workdir, other))
    assert (found["pixels"], found["images"]) == (expected["pixels"], 5)
    assert found["per_class"] == pytest.approx(expected["per_class"], abs=0.1)
