"""`zegot export`."""

import argparse
import shlex

from zegot_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workdir", type=options.workdir, required=True, metavar="DIR", help="a run folder")
    parser.add_argument("--output", type=options.path, required=True, metavar="DIR", help="a new folder")


def run(args: argparse.Namespace) -> None:
    """Write a run's trained weights and a model card to a small folder for sharing."""
    from zegot_jax.runs.export import export
    from zegot_jax.runs.locations import local_folder

    export(local_folder(args.workdir), args.output)
    print(f"Wrote {args.output}. To share it: hf upload OWNER/NAME {shlex.quote(str(args.output))} .")
