"""`zegot ablate`, `replay` and `transplant`."""

import argparse
import importlib.util
from pathlib import Path

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError
from zegot_jax.installation import install_torch
from zegot_jax.studies.variants import LISTS, load_variants


def add_ablate_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument(
        "--variants", default="overview", help=f"a JSON file, or one of {', '.join(LISTS)} (default: %(default)s)"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument("--workdir", type=options.path, metavar="DIR", help="default: runs/<config name>_ablation")
    options.add_hosts(parser)


def run_ablate(args: argparse.Namespace) -> None:
    """Train a list of variants over seeds, resuming where it stopped, and tabulate the scores."""
    config, variants = options.config_of(args), load_variants(args.variants)
    options.join_hosts(args)

    from zegot_jax.runs import hosts
    from zegot_jax.studies.ablation import ablate

    workdir = args.workdir or Path("runs", f"{config.name}_ablation")
    table = ablate(config, variants, args.seeds, workdir, args.overrides)
    if hosts.is_first():
        print(f"{table}\n\nTable: {workdir / 'ablation.md'}\nCurves: {workdir / 'ablation.png'}")


def add_replay_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("embeddings", type=options.path, help="an .npz file; see docs/results.md")
    parser.add_argument("--variants", default="recipe", help="as for ablate (default: %(default)s)")
    parser.add_argument("--folds", type=int, nargs="+", choices=range(3), default=[0, 1, 2], help="default: all")
    parser.add_argument("--background", action="store_true", help="add a background of other classes' photos")
    parser.add_argument("--workdir", type=options.path, default=Path("runs", "replay"), metavar="DIR")
    options.allow_overrides(parser)


def run_replay(args: argparse.Namespace) -> None:
    """Train variants on real CLIP embeddings, replayed by a stand-in for CLIP, and tabulate the scores."""
    variants = load_variants(args.variants)

    from zegot_jax.studies import replay

    print(replay.run(args.embeddings, variants, args.folds, args.overrides, args.workdir, args.background))


def add_transplant_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        type=options.path,
        nargs="+",
        metavar="FOLDER",
        help="in the layout of VOC2012; or one with classes.txt, images and masks",
    )
    parser.add_argument("--config", choices=("photos", "custom", "voc"), default="photos", help="default: photos")
    parser.add_argument("--variants", default="full", help="as for ablate (default: the config alone)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--train-photos", type=options.positive, default=100, metavar="N", help="default: 100")
    parser.add_argument("--extra-photos", action="store_true", help="use the other train photos, without their labels")
    parser.add_argument("--coded-names", action="store_true", help="give the classes names that mean nothing")
    parser.add_argument(
        "--tuning", action="store_true", help="score the val photos that are kept for choosing settings"
    )
    parser.add_argument(
        "--probe",
        type=options.positive,
        nargs="*",
        metavar="SIDE",
        help="score linear layers instead: on the stand-in, and on the guide at each of these sides",
    )
    parser.add_argument(
        "--peers",
        type=options.positive,
        nargs="+",
        metavar="SIDE",
        help="also give Boundary IoU, beside a linear layer and a detail head at each of these sides; needs PyTorch",
    )
    parser.add_argument("--workdir", type=options.path, default=Path("runs", "transplant"), metavar="DIR")
    options.allow_overrides(parser)


def run_transplant(args: argparse.Namespace) -> None:
    """Train variants on real photos, with an ImageNet ViT-B/16 in CLIP's place, and tabulate the scores."""
    variants = load_variants(args.variants)
    if args.peers and (args.config != "photos" or args.variants != "full" or args.probe is not None):
        raise ZegotError("--peers is for the config photos alone. Leave out --config, --variants and --probe.")
    if args.peers and not importlib.util.find_spec("torch"):
        raise ZegotError(f"The peers need PyTorch. {install_torch()}.")

    from zegot_jax.studies.transplant import peers, study
    from zegot_jax.studies.transplant.photos import Photos

    photos, changes = Photos.read(args.folders).chosen(args.train_photos, args.tuning), dict(args.overrides)
    config = study.study_config(args.config, photos.coded() if args.coded_names else photos, changes, args.workdir)
    if args.extra_photos:
        config.data.extra_photos = str(Path(config.data.root).with_name("spare"))
        changes["data.extra_photos"] = "spare"
    if args.probe is not None:
        print(peers.probes(config, args.probe))
        return
    if args.peers and not config.model.guide:
        raise ZegotError("The peers learn from the guide's features. Leave out --peers, or --config.model.guide.")
    print(study.run(config, variants, args.seeds, changes, args.workdir))
    if args.peers:
        folder = study.folder_of_run(config, args.seeds[0], changes, args.workdir)
        print("\n" + peers.beside_run(folder, args.peers, args.workdir))
