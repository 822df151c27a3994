"""The order of the lines, and what each needs from those above it."""

from collections.abc import Callable
from pathlib import Path

from ml_collections import ConfigDict

from zegot_jax.checks import software
from zegot_jax.checks.report import Report


def check(config: ConfigDict, given_keys: list[str], workdir: Path, show: Callable[[str], None]) -> Report:
    """It prepares the data and downloads the weights, as the run would, and writes nothing in `workdir`."""
    report = Report(show)
    can_import = report.run("versions", software.versions)
    report.run("plugins", software.plugins)
    has_devices = report.run("devices", software.devices)
    if can_import and has_devices:
        _check_the_run(report, config, given_keys, workdir)
    return report


def _check_the_run(report: Report, config: ConfigDict, given_keys: list[str], workdir: Path) -> None:
    from zegot_jax.checks import agreement, inputs, pace, recognition, room
    from zegot_jax.checks.sides import Side
    from zegot_jax.runs.records.resuming import Request

    request = Request.of(config, given_keys)
    data, clip = report.run("data", inputs.data, request), report.run("CLIP", inputs.clip, request)
    guide = report.run("guide", inputs.guide, request, clip) if config.model.guide else True
    run = report.run("settings", inputs.settings, request, workdir, data, clip, guide)
    if run is None:
        return
    report.run("disks", room.disks, run, workdir)
    workers = report.run("shared memory", room.shared_memory, run)
    report.run("recognition", recognition.recognition, run)

    # These come before the comparison, whose weights in float32 would count in the peak memory.
    steps = report.run("steps", pace.steps, run)
    with_loader = report.run("loader", pace.loader, run, workers, steps)
    report.run("duration", pace.duration, run, with_loader or steps)

    if (comparison := report.run("comparison", agreement.compared, run, clip)) is None:
        return
    report.run("image towers" if config.model.guide else "image tower", comparison.image_towers)
    report.run("text tower", comparison.text_tower)
    report.run("attention", comparison.attention, Side.accelerator())
    if (tpu := Side.accelerator(stand_in="tpu")).stands_in_for:
        report.run("attention for a TPU", comparison.attention, tpu)
    report.run("plans", comparison.plans)
    gradients = report.run("loss", comparison.loss)
    for name, judge in comparison.gradient_lines().items():
        report.run(name, judge, gradients)
