"""`zegot replay`."""

import argparse
from pathlib import Path

from zegot_jax.cli import options
from zegot_jax.studies.variants import load_variants


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("embeddings", type=options.path, help="an .npz file; see docs/results.md")
    parser.add_argument("--variants", default="recipe", help="as for ablate (default: %(default)s)")
    parser.add_argument("--folds", type=int, nargs="+", choices=range(3), default=[0, 1, 2], help="default: all")
    parser.add_argument("--background", action="store_true", help="add a background of other classes' photos")
    parser.add_argument("--workdir", type=options.path, default=Path("runs", "replay"), metavar="DIR")
    options.allow_overrides(parser)


def run(args: argparse.Namespace) -> None:
    """Train variants on real CLIP embeddings, replayed by a stand-in for CLIP, and tabulate the scores."""
    variants = load_variants(args.variants)

    from zegot_jax.studies.replay import study

    print(study.run(args.embeddings, variants, args.folds, args.overrides, args.workdir, args.background))
