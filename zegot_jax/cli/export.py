"""`zegot export`."""

import argparse
import shlex

from zegot_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workdir", type=options.workdir, required=True, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--output", type=options.workdir, required=True, metavar="DIR", help="a new folder, or gs://bucket/folder"
    )


def run(args: argparse.Namespace) -> None:
    """Write a run's trained weights and a model card to a small folder for sharing."""
    from zegot_jax.runs.places.locations import local_folder, writable
    from zegot_jax.runs.sharing.export import export

    source = local_folder(args.workdir)
    with writable(args.output) as output:
        export(source, output.folder, output.url)
    sharing = "" if output.url else f" To share it: hf upload OWNER/NAME {shlex.quote(output.name)} ."
    print(f"Wrote {output.name}.{sharing}")
