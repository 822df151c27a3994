"""`zegot predict`."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError, bullet_list

if TYPE_CHECKING:
    from zegot_jax.inference.segmenter import Segmenter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", type=options.path, nargs="+", metavar="IMAGE_OR_FOLDER")
    parser.add_argument("--output", type=options.path, required=True, metavar="DIR")
    names = parser.add_mutually_exclusive_group()
    names.add_argument("--classes", metavar='"a, b"', help="any class names (default: the run's)")
    names.add_argument("--classes-file", type=options.path, metavar="FILE", help="one name a line")
    parser.add_argument("--threshold", type=options.share, help="leave pixels below this probability unlabelled")
    options.add_model(parser)


def run(args: argparse.Namespace) -> None:
    """Segment photos, writing a label map and an overlay for each."""
    from zegot_jax.data.lists import read_list
    from zegot_jax.data.photos import read_photo
    from zegot_jax.figures.results import ResultWriter
    from zegot_jax.progress import progress_bar
    from zegot_jax.threads import ordered_map

    options.check_model(args)
    photos = _find_photos(args.inputs, args.output)
    classes = read_list(args.classes_file) if args.classes_file else None
    if args.classes is not None:
        classes = [name.strip() for name in args.classes.split(",")]
    results = _segmenter(args).stream(photos, classes, threshold=args.threshold, return_errors=True)
    writer = ResultWriter(args.output, args.opacity, keep=photos)
    places = [writer.reserve(stem, os.path.realpath(photo), photo.suffix) for photo, stem in photos.items()]

    def write(job: tuple[Path, Any, Any]) -> str | None:
        photo, place, result = job
        if isinstance(result, ZegotError):
            return str(result)
        # Decoding again is cheap, and it keeps large photos out of the queues.
        writer.write(place, read_photo(photo), result.labels, result.classes)
        return None

    outcomes = ordered_map(write, zip(photos, places, results, strict=True), threads=min(4, os.cpu_count() or 1))
    failures = [failure for failure in progress_bar("Predicting", len(photos), "photo", outcomes) if failure]
    print(f"Wrote the results of {len(photos) - len(failures)} photo(s) to {args.output}")
    if failures:
        raise ZegotError(f"{len(failures)} of {len(photos)} photo(s) failed:{bullet_list(failures)}")


def _segmenter(args: argparse.Namespace) -> "Segmenter":
    from zegot_jax.inference.segmenter import Segmenter
    from zegot_jax.runs.config import load_config, overridden

    if args.workdir:
        return Segmenter.load(args.workdir, overrides=options.run_changes(args), batch_size=args.batch_size)
    config = overridden(load_config("base"), args.overrides)
    return options.stock_segmenter(args, config, config.data.crop_size if "data.crop_size" in args.overrides else None)


def _find_photos(inputs: list[Path], output: Path) -> dict[Path, Path]:
    """Each photo, with its name below the output folder. Earlier results in that folder are not photos."""
    from zegot_jax.data.photos import PHOTO_SUFFIXES, list_files
    from zegot_jax.figures.results import source_mark

    photos: dict[Path, Path] = {}
    output = output.resolve()
    for given in inputs:
        if not given.exists():
            raise ZegotError(f"{given} does not exist. Check the path.")
        if not given.is_dir():
            photos.setdefault(given, Path(given.stem))
            continue
        found = list_files(given, PHOTO_SUFFIXES)
        found = [path for path in found if not (path.resolve().is_relative_to(output) and source_mark(path))]
        if not found:
            raise ZegotError(f"{given} holds no photos. They must end in one of {' '.join(PHOTO_SUFFIXES)}.")
        photos |= {path: path.relative_to(given).with_suffix("") for path in found}
    return photos
