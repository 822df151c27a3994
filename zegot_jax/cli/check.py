"""`zegot check`."""

import argparse
import functools
import sys

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError
from zegot_jax.files import require_free, write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument(
        "--workdir", type=options.path, metavar="DIR", help="where the run would go (default: runs/<config name>)"
    )
    parser.add_argument("--json", type=options.path, metavar="FILE", help="also write the lines here, for a bug report")


def run(args: argparse.Namespace) -> None:
    """Find what would spoil a run on this machine, and say how long it would take. No run is written."""
    config = options.config_of(args)
    if args.json:
        require_free(args.json, "--json")

    from zegot_jax.checks.checklist import check
    from zegot_jax.checks.report import FORMAT_VERSION
    from zegot_jax.runs.configs.loading import default_workdir

    print("The first check prepares the data and downloads the weights, which can take long.", file=sys.stderr)
    workdir = args.workdir or default_workdir(config)
    report = check(config, list(args.overrides), workdir, functools.partial(print, flush=True))
    if args.json:
        asked = {"config": args.config, "overrides": args.overrides}
        write_json(args.json, {"format_version": FORMAT_VERSION, **asked, "lines": report.lines}, guarded=True)
    if report.failed:
        raise ZegotError(f"These checks failed: {', '.join(report.failed)}. Their lines say what to do.")
    print("No check failed.")
