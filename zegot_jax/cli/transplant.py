"""`zegot transplant`."""

import argparse
from pathlib import Path

from zegot_jax.cli import options
from zegot_jax.studies.variants import load_variants


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    parser.add_argument("--workdir", type=options.path, default=Path("runs", "transplant"), metavar="DIR")
    options.allow_overrides(parser)


def run(args: argparse.Namespace) -> None:
    """Train variants on real photos, with an ImageNet ViT-B/16 in CLIP's place, and tabulate the scores."""
    variants = load_variants(args.variants)

    from zegot_jax.studies.transplant import study
    from zegot_jax.studies.transplant.photos import Photos

    photos, changes = Photos.read(args.folders).chosen(args.train_photos, args.tuning), dict(args.overrides)
    config = study.study_config(args.config, photos.coded() if args.coded_names else photos, changes, args.workdir)
    if args.extra_photos:
        config.data.extra_photos = str(Path(config.data.root).with_name("spare"))
        changes["data.extra_photos"] = "spare"
    if args.probe is None:
        print(study.run(config, variants, args.seeds, changes, args.workdir))
    else:
        print(study.run_probes(config, args.probe))
