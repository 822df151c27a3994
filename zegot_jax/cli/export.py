"""`zegot export`."""

import argparse

from zegot_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workdir", type=options.path, required=True, metavar="DIR", help="a run folder")
    parser.add_argument("--output", type=options.path, required=True, metavar="DIR", help="a new folder")


def run(args: argparse.Namespace) -> None:
    """Write a run's trained weights to a small folder for sharing."""
    from zegot_jax.runs.export import export

    export(args.workdir, args.output)
    print(f"Wrote {args.output}")
