"""`zegot evaluate`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError

if TYPE_CHECKING:
    from ml_collections import ConfigDict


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

    from zegot_jax.jobs.evaluation import Evaluation, pictures_beside
    from zegot_jax.reports.results import format_result
    from zegot_jax.runs import hosts

    if args.workdir:
        job = Evaluation(args.config, options.run_changes(args), args.json, args.show_dir, args.opacity, args.refine)
        result, file = job.of_run(args.workdir, args.batch_size)
    else:
        config = options.config_of(args)
        segmenter = options.stock_segmenter(args, config, _stock_crop_size(args, config))
        split = {key: value for key, value in args.overrides.items() if key == "data.eval_split"}
        job = Evaluation(config, split, args.json, args.show_dir, args.opacity, args.refine)
        result, file = job.of_segmenter(segmenter)
    if hosts.is_first():
        print(format_result(result) + (f"\n\nScores: {file}" if file else ""))
        if file and not args.json:
            print("Pictures beside it:", " and ".join(picture.name for picture in pictures_beside(Path(file))))


def _stock_crop_size(args: argparse.Namespace, config: "ConfigDict") -> int | None:
    """The published windows give way only to a crop size that a flag or the config has set."""
    from zegot_jax.inference.untrained import follows_protocol
    from zegot_jax.runs.configs.loading import load_config

    is_set = "data.crop_size" in args.overrides or config.data.crop_size != load_config("base").data.crop_size
    return config.data.crop_size if is_set or not follows_protocol(args.clip, args.readout) else None
