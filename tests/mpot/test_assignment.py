import math

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.mpot.assignment import assignment_plan


@pytest.mark.parametrize(("prompts", "pixels"), [(1, 5), (4, 64), (6, 64), (3, 2)])
def test_the_total_score_equals_the_hungarian_algorithms(prompts, pixels):
    peaked = problems.peaked_scores(6, prompts, pixels)
    scores = np.concatenate([peaked, problems.flat_scores(3, prompts, pixels), peaked.round(1), 0 * peaked[:1]])
    share = math.ceil(pixels / prompts)
    for problem, plan in zip(scores, np.asarray(jax.jit(assignment_plan)(scores)), strict=True):
        repeated = np.repeat(problem, share, axis=0)
        best = repeated[linear_sum_assignment(repeated, maximize=True)].sum()
        assert (plan * problem).sum() * pixels == pytest.approx(best, abs=1e-4)
        assert ((plan > 0).sum(0) == 1).all()
        assert (plan > 0).sum(1).max() <= share
