"""`zegot evaluate`."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError
from zegot_jax.files import write_json

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from zegot_jax.data.prepared import Example, PreparedData
    from zegot_jax.inference.segmenter import Segmentation, Segmenter
    from zegot_jax.runs.record import RunRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_config(parser, required=False)
    parser.add_argument(
        "--show-dir", type=options.path, metavar="DIR", help="write each prediction and its overlay here"
    )
    parser.add_argument(
        "--json", type=options.path, metavar="FILE", help="write the result here, not in the run folder"
    )
    options.add_hosts(parser)


def run(args: argparse.Namespace) -> None:
    """Score a run on its own data or on that of --config, or score a CLIP without training."""
    options.check_model(args)
    if not (args.workdir or args.config):
        raise ZegotError("--clip needs --config to name the data set, as in --config voc.")
    options.join_hosts(args)

    from zegot_jax.inference.metrics import format_result
    from zegot_jax.runs import hosts

    result, output = _score_run(args) if args.workdir else _score_clip(args)
    if hosts.is_first():
        print(format_result(result) + (f"\n\nScores: {output}" if output else ""))


def _score_clip(args: argparse.Namespace) -> tuple[dict[str, Any], Path | None]:
    config = options.config_of(args)
    data = _prepare(config)
    return _score(args, options.stock_segmenter(args, config, config.data.crop_size), data, config, None, args.json)


def _score_run(args: argparse.Namespace) -> tuple[dict[str, Any], Path | None]:
    from zegot_jax.inference.evaluation import is_transfer
    from zegot_jax.inference.segmenter import Segmenter
    from zegot_jax.runs import hosts
    from zegot_jax.runs.config import load_config, overridden
    from zegot_jax.runs.lock import lock_run
    from zegot_jax.runs.record import RunRecord
    from zegot_jax.runs.restore import load_run

    record = hosts.on_every_host(lambda: RunRecord.read(args.workdir))
    config = record.config
    if args.config:
        # The other config brings its data. The window size stays the run's, as do paths that it leaves empty.
        data_keys = load_config(args.config).data.to_dict()
        shared = ("root", "sbd_root", "tfds_dir") if data_keys["name"] == config.data.name else ("tfds_dir",)
        kept = ["crop_size", *(key for key in shared if not data_keys[key])]
        config = overridden(config, {f"data.{key}": value for key, value in data_keys.items() if key not in kept})
    config = overridden(config, options.run_changes(args))

    with contextlib.ExitStack() as held:

        def claim() -> None:
            held.callback(lock_run(args.workdir).release)

        if not args.json:
            hosts.on_first_host(claim)
        data = _prepare(config)
        if "data.unseen" in args.overrides and data.classes.unseen != record.classes.unseen:
            raise ZegotError("Training decided which classes are unseen. Leave out --config.data.unseen.")
        loaded = hosts.on_every_host(lambda: load_run(args.workdir, options.run_changes(args)))
        qualifiers = [data.name] * is_transfer(data, record)
        qualifiers += [config.data.eval_split] * (config.data.eval_split != record.config.data.eval_split)
        output = args.json or args.workdir / f"{'_'.join(['eval', *qualifiers])}.json"
        segmenter = Segmenter._of_run(loaded, args.batch_size)
        return _score(args, segmenter, data, config, record, output, step=loaded.step)


def _prepare(config: "ConfigDict") -> "PreparedData":
    from zegot_jax.data.prepared import prepare
    from zegot_jax.runs import hosts
    from zegot_jax.runs.settings import data_settings

    return hosts.on_every_host(lambda: prepare(data_settings(config)))


def _score(
    args: argparse.Namespace,
    segmenter: "Segmenter",
    data: "PreparedData",
    config: "ConfigDict",
    record: "RunRecord | None",
    output: Path | None,
    **extras: int,
) -> tuple[dict[str, Any], Path | None]:
    from zegot_jax.figures.results import ResultWriter
    from zegot_jax.inference.evaluation import evaluate
    from zegot_jax.runs import hosts

    writer = ResultWriter(args.show_dir, args.opacity) if args.show_dir else None

    def show(example: "Example", segmentation: "Segmentation") -> None:
        if writer:
            place = writer.reserve(Path(example.id), f"{data.name}/{config.data.eval_split}/{example.id}")
            writer.write(place, example.photo, segmentation)

    result = evaluate(segmenter, data, config.data.eval_split, record, show) | extras
    if output:
        hosts.on_first_host(lambda: write_json(output, result))
    return result, output
