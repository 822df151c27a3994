"""The problems that a benchmark is asked for, and float64 answers to them that share no code with any solver."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Array, Float, UInt8

from zegot_jax.clip.model import Params
from zegot_jax.data.prepared import prepare
from zegot_jax.errors import ZegotError
from zegot_jax.inference import windows
from zegot_jax.inference.predictor import Predictor
from zegot_jax.runs.configs.settings import data_settings
from zegot_jax.runs.sharing.export import load_run

Problems = Float[np.ndarray, "count N M"]
_REGIONS = 5


def flat_scores(count: int, prompts: int, pixels: int, seed: int = 0) -> Problems:
    """As at the start of training: the prompts nearly agree on every pixel."""
    rng = np.random.default_rng(seed)
    shared, offsets = rng.normal(0, 0.05, (count, 1, pixels)), rng.normal(0, 0.03, (count, prompts, 1))
    return (shared + offsets + rng.normal(0, 0.02, (count, prompts, pixels))).astype(np.float32)


def peaked_scores(count: int, prompts: int, pixels: int, seed: int = 0) -> Problems:
    """Each prompt has its own cosine, within ±0.6, in each of five regions of the picture."""
    rng = np.random.default_rng(seed)
    cosines = rng.uniform(-0.6, 0.6, (count, prompts, _REGIONS))
    regions = rng.integers(_REGIONS, size=(count, 1, pixels))
    return (np.take_along_axis(cosines, regions, axis=2) + rng.normal(0, 0.08, (count, prompts, pixels))).astype(
        np.float32
    )


def reference_plan(scores: Float[np.ndarray, "N M"], epsilon: float) -> Float[np.ndarray, "N M"]:
    """SciPy's trust-region method on the dual, lowering epsilon by stages, then its root finder on the marginals."""
    prompts, pixels = scores.shape
    if prompts > pixels:
        return reference_plan(scores.T, epsilon).T

    def shares(f: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(logits + f[:, None], axis=0)

    def dual(f: np.ndarray, logits: np.ndarray) -> float:
        return scipy.special.logsumexp(logits + f[:, None], axis=0).mean() - f.mean()

    def excess(f: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return shares(f, logits).mean(1) - 1 / prompts

    def curvature(f: np.ndarray, logits: np.ndarray) -> np.ndarray:
        plan = shares(f, logits)
        return np.diag(plan.mean(1)) - plan @ plan.T / pixels + 1 / prompts

    potentials = np.zeros(prompts)
    for stage in (256, 64, 16, 4, 1):
        logits = scores.astype(np.float64) / (epsilon * stage)
        potentials = scipy.optimize.minimize(
            dual, potentials * 4, (logits,), "trust-exact", excess, curvature, options={"gtol": 1e-8}
        ).x
    potentials = scipy.optimize.root(excess, potentials, (logits,), "lm", curvature, tol=1e-15).x
    if np.abs(excess(potentials, logits)).sum() > 1e-9:
        raise ArithmeticError("The float64 reference did not converge.")
    return shares(potentials, logits) / pixels


def reference_gradient(
    scores: Float[np.ndarray, "N M"], weights: Float[np.ndarray, "N M"], epsilon: float
) -> Float[np.ndarray, "N M"]:
    """The gradient of `sum(weights * plan)`.

    The plan is the gradient of the transport value, so its Jacobian is symmetric, and one central difference along
    `weights` gives the whole gradient.
    """
    step = 1e-3 * epsilon / (np.abs(weights).max() or 1)
    wide = scores.astype(np.float64)
    return (reference_plan(wide + step * weights, epsilon) - reference_plan(wide - step * weights, epsilon)) / (
        2 * step
    )


DEFAULT_PROBLEMS = 200  # one VOC step's, on one of eight devices
_SYNTHETIC = {"flat": flat_scores, "peaked": peaked_scores}
_SWEEPS: dict[str, Callable[["Case"], Sequence[Any]]] = {
    "epsilon": lambda case: (0.01, 0.2, 1.0),
    "prompts": lambda case: (2, 8, 16),
    "pixels": lambda case: (max(1, case.pixels // 10), case.pixels * 10),
    "problems": lambda case: (max(1, case.problems // 10), case.problems * 10),
    "iterations": lambda case: (10, 30, 300),
}


@dataclasses.dataclass(frozen=True)
class Case:
    scores: str  # their kind, or where they come from
    problems: int
    prompts: int
    pixels: int
    epsilon: float
    seed: int = 0
    iterations: int | None = None  # a fixed budget for the peers, in place of their tolerance


@dataclasses.dataclass(frozen=True)
class Request:
    """Every combination of these values is a case. Scores that are `given` keep their own N and M."""

    kinds: Sequence[str]
    given: Mapping[str, Problems]
    problems: Sequence[int] | None
    prompts: Sequence[int]
    pixels: Sequence[int]
    epsilons: Sequence[float]
    sweeps: Sequence[str]
    seed: int

    def cases(self) -> list[Case]:
        shapes = [
            *itertools.product(self.kinds, [DEFAULT_PROBLEMS], self.prompts, self.pixels),
            *((name, *scores.shape) for name, scores in self.given.items()),
        ]
        origins = (
            Case(name, count, prompts, pixels, epsilon, self.seed)
            for name, own_count, prompts, pixels in shapes
            for count, epsilon in itertools.product(self.problems or [own_count], self.epsilons)
        )
        return list(dict.fromkeys(case for origin in origins for case in self._swept(origin)))

    def scores_of(self, case: Case) -> Problems:
        shape = case.problems, case.prompts, case.pixels
        if case.scores in self.given:
            return np.resize(self.given[case.scores], shape)  # the first ones, or all of them over and over
        return _SYNTHETIC[case.scores](*shape, case.seed)

    def _swept(self, case: Case) -> Iterator[Case]:
        yield case
        for name in self.sweeps:
            if case.scores not in self.given or name not in ("prompts", "pixels"):
                yield from (dataclasses.replace(case, **{name: value}) for value in _SWEEPS[name](case))


def read_scores(path: Path) -> Problems:
    advice = "Write one array of shape [..., N prompts, M pixels] with numpy.save."
    try:
        with path.open("rb") as file:
            scores = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError) as error:
        raise ZegotError(f"Cannot read {path} as a .npy file: {error}. {advice}") from error
    if scores.dtype.kind not in "fiu" or scores.ndim < 2 or not scores.size:
        raise ZegotError(f"{path} holds {scores.dtype} values of shape {scores.shape}. {advice}")
    if not (np.abs(scores) <= np.finfo(np.float32).max).all():
        raise ZegotError(f"{path} holds NaN or infinite scores. The benchmark needs finite ones: cut any padding off.")
    return scores.reshape(-1, *scores.shape[-2:]).astype(np.float32)


def trained_scores(workdir: Path, count: int, seed: int) -> Float[np.ndarray, "problems N M"]:
    record, model, params, _ = load_run(workdir, {})
    text = jnp.asarray(Predictor(model, params, record.trained_classes).vocabulary(record.trained_classes).text)
    split = prepare(data_settings(record.config)).split(record.config.data.eval_split)

    @jax.jit
    def scores_of(clip_params: Params, pixels: UInt8[Array, "1 S S 3"]) -> Float[Array, "problems N M"]:
        scores = model.segment(
            params["head"], model.encode_images(clip_params, pixels, False, params), text, False
        ).scores
        return scores.reshape(-1, *scores.shape[-2:])

    photos = range(min(len(split), math.ceil(count / len(text))))
    first_windows = (windows.cut(split[index].photo, record.config.data.crop_size)[1][0] for index in photos)
    found = np.concatenate([scores_of(model.frozen_weights, window[None]) for window in first_windows])
    return np.random.default_rng(seed).permutation(found)[:count]
