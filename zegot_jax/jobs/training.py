"""`zegot_jax.train`, and `zegot_jax.batches`, which gives its batches to a loop of the user's own."""

import logging
from collections.abc import Generator
from typing import Any

from zegot_jax.data.batches import Batch
from zegot_jax.errors import ZegotError
from zegot_jax.figures.sheets import draw_found
from zegot_jax.jobs.evaluation import draw_first_photos, draw_mistakes
from zegot_jax.model.settings import MatchingFunction
from zegot_jax.progress import guarded_logging
from zegot_jax.runs import hosts
from zegot_jax.runs.configs.loading import ConfigSource, as_config, default_workdir
from zegot_jax.runs.locations import writable
from zegot_jax.runs.records.resuming import Request
from zegot_jax.runs.urls import Location
from zegot_jax.training import loop
from zegot_jax.training.running.launch import load_inputs

_NO_END = 2**31 - 1  # steps
_log = logging.getLogger(__name__)


def train(
    config: ConfigSource, workdir: Location | None = None, *, matching: MatchingFunction | None = None
) -> dict[str, Any]:
    """Trains, or resumes, and then evaluates.

    An interrupt saves the current step before it is raised. Signal handlers are left as they are.

    Args:
        config: A `ConfigDict`, a bundled name such as `demo` or `voc:literal`, or the path of a config file.
        workdir: The run folder, or `gs://bucket/folder`. The default is `runs/<config name>`.
        matching: A JAX function to use in MPOT's place, from scores `[..., N, M]` to plans of that shape, each of
            which sums to 1. The run stores its name and not its code, so pass it again to resume or open the run.

    Returns:
        What `eval.json` holds, with the scores in percent.

    Raises:
        ZegotError: For a bad config, data, weights or matching, or a folder that holds a run with other settings.
        ArithmeticError: If the loss or a gradient is not finite.

    References:
        Algorithm 2 of Kim, Oh and Ye, arXiv 2301.12171.
    """
    config = as_config(config)
    request = Request.of(config, matching=matching)
    return train_and_draw(request, default_workdir(config) if workdir is None else workdir)


def train_and_draw(request: Request, workdir: Location, catch_signals: bool = False) -> dict[str, Any]:
    with guarded_logging(), writable(workdir) as destination:
        result, pipeline, data, findings = loop.train(request, destination, catch_signals)
        if hosts.is_first():
            draw_first_photos(pipeline, data, result["split"], destination.folder / "samples.png")
            draw_mistakes(pipeline, data, result, destination.folder / "eval.json")
            if findings:
                draw_found(findings.largest, destination.folder / "found.png")
    return result


def batches(config: ConfigSource, *, start: int = 0) -> Generator[Batch, None, None]:
    """The augmented batches that `train` would get, in the same order and without end.

    A label indexes `Model.classes`, or is negative. `VOID` (-1) has no class. `HIDDEN` (-2) belongs to one of the
    unseen classes, and does not say which. Only a config that has such pixels also gives `UNDRAWN` (-3), which is the
    background or an unseen object that nobody annotated, and `UNLABELLED` (-4), in a photo with no labels at all.

    Args:
        config: As for `train`. Its `seed` fixes the batches, and its data is prepared if need be.
        start: How many batches to skip, which costs nothing. A loop that resumes gives its step.

    Returns:
        An iterator of uint8 RGB pixels `[B, S, S, 3]` with int16 labels `[B, S, S]`, as NumPy arrays. With several
        hosts, each gets its share of `batch_size`.

    Raises:
        ZegotError: For a bad config or bad data.
    """
    if not 0 <= start < _NO_END:
        raise ZegotError(f"start is {start}. Give the number of batches to skip, which is 0 or more.")
    with guarded_logging():
        inputs = load_inputs(Request.of(as_config(config)))
        if sought := ", ".join(inputs.trainer.classes.undrawn):
            _log.warning(
                "Pixels outside all annotations may show %s, so their label is UNDRAWN, which Model.loss ignores. "
                "Give them labels in your loop, or the background will not be learnt.",
                sought,
            )
        return inputs.batches(start, _NO_END)
