"""Flags that several commands share."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from zegot_jax.errors import ZegotError
from zegot_jax.runs.urls import BUCKET, url_of

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from zegot_jax.inference.segmenter import Segmenter

_PREFIX = "--config."


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Takes out `--config.KEY=VALUE` and `--config.KEY VALUE`. A key on its own means True."""
    remaining, others, overrides = list(argv), [], {}
    while remaining:
        argument = remaining.pop(0)
        if not argument.startswith(_PREFIX):
            others.append(argument)
            continue
        key, equals, value = argument.removeprefix(_PREFIX).partition("=")
        if not equals:
            value = remaining.pop(0) if remaining and not remaining[0].startswith("--") else "True"
        overrides[key] = value
    return others, overrides


def path(text: str) -> Path:
    if url_of(text):
        raise argparse.ArgumentTypeError(f"{text} is a URL; give a local path")
    return Path(text).expanduser()


def workdir(text: str) -> Path | str:
    """A URL stays text, for `local_folder`: a `Path` would drop one of its slashes."""
    return url_of(text) or path(text)


def share(text: str) -> float:
    if not 0 <= float(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1")
    return float(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not at least 1")
    return int(text)


def bands(text: str) -> tuple[int, ...]:
    numbers = [number.strip() for number in text.split(",")]
    if len(numbers) not in (1, 3) or not all(number.isdecimal() and int(number) > 0 for number in numbers):
        raise argparse.ArgumentTypeError(f"{text} is not one band or three, counted from 1, as in 3,2,1")
    return tuple(map(int, numbers))


def allow_overrides(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(overrides={})
    parser.epilog = "Change a setting with --config.KEY=VALUE. The keys are explained in configs/base.py."


def add_config(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--config",
        required=required,
        help="a file, or a bundled name such as demo, voc or custom; NAME:literal is a variant",
    )
    allow_overrides(parser)


def config_of(args: argparse.Namespace) -> "ConfigDict":
    from zegot_jax.runs.configs.loading import load_config, overridden

    return overridden(load_config(args.config), args.overrides)


def add_run(parser: argparse.ArgumentParser, required: bool = True) -> None:
    kinds = "a run folder or an export, which may be gs://bucket/folder, or hf://owner/name[@revision]"
    parser.add_argument("--workdir", type=workdir, required=required, metavar="DIR", help=kinds)
    moved = "where the run's CLIP is now"
    use = moved if required else f"a CLIP to use untrained; with --workdir, {moved}"
    parser.add_argument("--clip", metavar="SOURCE", help=use)
    parser.add_argument("--guide", metavar="SOURCE", help="where the run's guide is now")
    allow_overrides(parser)


def run_changes(args: argparse.Namespace) -> dict[str, str]:
    towers = {"clip.source": args.clip or None, "model.guide": getattr(args, "guide", None)}
    return args.overrides | {key: source for key, source in towers.items() if source is not None}


def add_model(parser: argparse.ArgumentParser) -> None:
    add_run(parser, required=False)
    parser.add_argument(
        "--readout",
        choices=("plain", "maskclip", "clearclip", "sclip", "naclip", "scclip"),
        help="untrained only (default: scclip, or naclip if the CLIP has neither 12 nor 24 blocks; plain for mini)",
    )
    parser.add_argument("--refine", action="store_true", help="snap coarse masks to the photo's edges")
    parser.add_argument("--templates-file", type=path, metavar="FILE", help="untrained only: a sentence with {} a line")
    parser.add_argument("--batch-size", type=positive, help="windows on each device in one batch")
    parser.add_argument("--opacity", type=share, default=0.5, help="of the colours in an overlay (default: 0.5)")


def check_model(args: argparse.Namespace) -> None:
    if not (args.workdir or args.clip):
        raise ZegotError("Give --workdir DIR for a trained run, or --clip SOURCE for a CLIP without training.")
    if args.workdir and (args.readout or args.templates_file):
        raise ZegotError("--readout and --templates-file are for --clip alone: a run keeps what it was trained with.")
    if args.guide and not args.workdir:
        raise ZegotError("--guide says where a run's guide is now, and --clip alone uses none. Remove it.")


def stock_segmenter(args: argparse.Namespace, config: "ConfigDict", crop_size: int | None) -> "Segmenter":
    from zegot_jax.inference.segmenter import Segmenter
    from zegot_jax.text_files import read_list

    for key in args.overrides:
        if not key.startswith("data.") and key != "clip.precision":
            raise ZegotError(f"--config.{key} has no effect with --clip alone. Remove it; see --help.")
    return Segmenter.from_clip(
        args.clip,
        readout=args.readout,
        templates=read_list(args.templates_file) if args.templates_file else (),
        crop_size=crop_size,
        precision=config.clip.precision,
        batch_size=args.batch_size,
    )


def add_hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts")
    group.add_argument("--distributed", action="store_true", help="find the other processes of a Slurm job or TPU pod")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or name the first process's address")
    group.add_argument("--num-processes", type=positive, metavar="N")
    group.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")


def join_hosts(args: argparse.Namespace) -> None:
    explicit = [args.coordinator, args.num_processes, args.process_id]
    if not args.distributed:
        if explicit == [None] * 3:
            return
        if None in explicit or not 0 <= args.process_id < args.num_processes:
            raise ZegotError("Give --coordinator, --num-processes N, and a --process-id from 0 to N - 1, all three.")

    from zegot_jax.runs import hosts
    from zegot_jax.runs.hosts import join

    join(args.coordinator, args.num_processes, args.process_id, uploads=str(args.workdir).startswith(BUCKET))
    if not hosts.is_first():
        logging.getLogger("zegot_jax").setLevel(logging.ERROR)
