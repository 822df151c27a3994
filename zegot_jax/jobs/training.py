"""`zegot_jax.train`."""

from typing import Any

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
