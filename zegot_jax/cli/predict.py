"""`zegot predict`."""

import argparse
import contextlib
import logging
import math
import os
import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zegot_jax import cache
from zegot_jax.cli import options
from zegot_jax.errors import ZegotError, bullet_list

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from zegot_jax.classes import ClassList
    from zegot_jax.inference.segmenter import Segmentation, Segmenter
    from zegot_jax.runs.records.record import RunRecord

_READ_IN_PREDICTION = (
    *("clip.", "model.", "mpot.", "training.seen_penalty"),
    *("data.crop_size", "data.photo_scale", "data.bands", "data.value_range", "data.reader_revision"),
)
_LEARNT_WITH = ("model.guide_size", "model.readout", "model.matching", "data.crop_size", "mpot.layers", "mpot.epsilon")
_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", type=options.path, nargs="+", metavar="IMAGE_OR_FOLDER")
    parser.add_argument("--output", type=options.path, required=True, metavar="DIR")
    names = parser.add_mutually_exclusive_group()
    names.add_argument(
        "--classes",
        metavar='"a, b|c"',
        help="English names, with commas between classes and | between the wordings of one (default: the run's)",
    )
    names.add_argument(
        "--classes-file",
        type=options.path,
        metavar="FILE",
        help="a class on each line, with | ; or , between its wordings",
    )
    parser.add_argument("--threshold", type=options.share, help="leave pixels below this probability unlabelled")
    parser.add_argument(
        "--bands", type=options.bands, metavar="3,2,1", help="a TIFF's red, green and blue bands, counted from 1"
    )
    parser.add_argument(
        "--value-range",
        type=_value_range,
        metavar="LOW,HIGH",
        help="the values that become black and white in a scene (default: the run's, or the 2nd and 98th percentile)",
    )
    parser.add_argument(
        "--photo-scale",
        type=float,
        metavar="S",
        help="slide windows over a photo at this scale, 1 being its own; 0 fits it to them (default: as trained)",
    )
    parser.add_argument("--stride", type=options.positive, metavar="PIXELS", help="the step between windows")
    parser.add_argument(
        "--format",
        choices=("png", "coco", "coco_polygons", "labelme", "yolo"),
        default="png",
        help="label maps and overlays (the default), or a data set for a labelling tool",
    )
    parser.add_argument(
        "--simplify",
        type=float,
        metavar="PIXELS",
        help="how far a polygon may stray; 0 is exact (default: only as far as a photo needs for under 2,000 corners)",
    )
    options.add_model(parser)


def _value_range(text: str) -> tuple[float, ...]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} is not two numbers, as in 0,3000") from None
    return low, high


def run(args: argparse.Namespace) -> None:
    """Segment photos, writing label maps and overlays, or a data set for a labelling tool."""
    with cache.kept_in(None if args.compile_cache == "" else cache.user_folder() / "predict"):
        _predict(args)


def _predict(args: argparse.Namespace) -> None:
    from zegot_jax.annotations.writing import without_own_copies
    from zegot_jax.inference.segmenter import pipeline_of
    from zegot_jax.progress import progress_bar
    from zegot_jax.threads import ordered_map

    options.check_model(args)
    if args.simplify is not None and (args.format in ("png", "coco") or not 0 <= args.simplify < math.inf):
        raise ZegotError("--simplify takes a number of pixels from 0 up, with --format coco_polygons, labelme or yolo.")
    photos = _find_photos(args.inputs)
    if args.format != "png":
        photos = without_own_copies(args.output, photos)
    names = _names(args)
    segmenter = _segmenter(args)
    record = pipeline_of(segmenter).record
    _report_overrides(args.overrides, record)
    data = (record.config if record else _stock_config(args)).data
    photo_scale = data.photo_scale if args.photo_scale is None else args.photo_scale
    classes = None if names is None else _classes(names, segmenter)
    results = segmenter.stream(
        photos,
        classes,
        threshold=args.threshold,
        refine=args.refine,
        bands=args.bands or data.bands,
        value_range=args.value_range or data.value_range,
        photo_scale=photo_scale,
        stride=args.stride,
        return_errors=True,
    )
    with _writing(args, photos, classes or (record and record.classes)) as write:

        def finish(photo: Path, result: "Segmentation | ZegotError") -> str | None:
            return str(result) if isinstance(result, ZegotError) else write(photo, result)

        if photo_scale:  # such photos may be huge, so none waits in memory
            outcomes: Iterator[str | None] = map(finish, photos, results)
        else:
            jobs = zip(photos, results, strict=True)
            outcomes = ordered_map(lambda job: finish(*job), jobs, threads=min(4, os.cpu_count() or 1))
        failures = [failure for failure in progress_bar("Predicting", len(photos), "photo", outcomes) if failure]
    print(f"Wrote the results of {len(photos) - len(failures)} photo(s) to {args.output}")
    if failures:
        raise ZegotError(f"{len(failures)} of {len(photos)} photo(s) failed:{bullet_list(failures)}")


@contextlib.contextmanager
def _writing(
    args: argparse.Namespace, photos: dict[Path, Path], classes: "ClassList | Any"
) -> Iterator[Callable[[Path, "Segmentation"], None]]:
    """Gives the function that writes one result. It decodes the photo again, which keeps pixels out of the queues."""
    from zegot_jax.annotations.geotiff import pixel_area, read_georeference
    from zegot_jax.annotations.wordings import names_with_wordings
    from zegot_jax.annotations.writing import WRITERS
    from zegot_jax.figures.results import ResultWriter
    from zegot_jax.files import remove_scratch_files
    from zegot_jax.images.photos import read_photo
    from zegot_jax.inference.labelling import rendering_of
    from zegot_jax.reports.areas import AreaTable
    from zegot_jax.runs.state.lock import lock_results

    georeferences = {photo: read_georeference(photo) for photo in photos}
    with contextlib.ExitStack() as stack:
        stack.callback(lock_results(args.output).release)
        areas = stack.enter_context(contextlib.closing(AreaTable(args.output)))
        if args.format in WRITERS:
            if placed := next(filter(georeferences.get, photos), None):
                _log.warning(
                    "--format %s drops the coordinates of %s. The default format keeps them.", args.format, placed
                )
            names = names_with_wordings(classes)
            request = repr([str(args.workdir), args.clip, names, args.threshold])
            annotations = WRITERS[args.format](args.output, photos, args.simplify, args.threshold is not None, request)
            stack.callback(annotations.close)
        else:
            writer = ResultWriter(args.output, args.opacity, keep=photos)
            places = {
                photo: writer.reserve(
                    stem, os.path.realpath(photo), photo.suffix, georeferences[photo], areas.former_paths(photo)
                )
                for photo, stem in photos.items()
            }
            remove_scratch_files(file for place in places.values() for file in place.files)

        def write(photo: Path, result: "Segmentation") -> None:
            if args.format in WRITERS:
                written, labels_file = annotations.write(photo, rendering_of(result), result.labels, names)
            else:
                writer.write(places[photo], read_photo(photo, rendering_of(result)), result.labels, result.classes)
                written = labels_file = places[photo].labels
            place = georeferences[photo]
            pixel = pixel_area(place, result.labels.shape, photo) if place else None
            areas.add(photo, written, labels_file, result.labels, result.classes, pixel)

        yield write


def _names(args: argparse.Namespace) -> list[Any] | None:
    from zegot_jax.annotations.typed_names import split_class_list
    from zegot_jax.class_files import read_class_names

    if args.classes_file:
        return read_class_names(args.classes_file)
    if args.classes is None:
        return None
    names = split_class_list(args.classes)
    if len(names) == 1:
        _log.warning("--classes names one class, %r, so every pixel gets it. Put commas between classes.", names[0])
    elif any(";" in name for name in names):
        _log.warning("In --classes, commas separate classes, and a semicolon only the wordings of one, as | does.")
    return names


def _classes(names: list[Any], segmenter: "Segmenter") -> Any:
    from zegot_jax.annotations.wordings import parse_classes
    from zegot_jax.inference.segmenter import pipeline_of

    pipeline = pipeline_of(segmenter)
    classes = parse_classes(names, pipeline.record.classes if pipeline.record else None)
    _log.info("%d class(es): %s", len(classes), textwrap.shorten(", ".join(map(repr, classes.names)), 200))
    if pipeline.protocol and not pipeline.floor(classes):
        _log.info('For photos of objects, add the class "background", which takes their surroundings.')
    return classes


def _report_overrides(keys: Iterable[str], record: "RunRecord | None") -> None:
    from zegot_jax.runs.configs.loading import flatten

    trained, used = (flatten(record.trained_config), flatten(record.config)) if record else ({}, {})
    for key in keys:
        is_idle = key == "model.guide_size" and not used.get("model.guide")
        if is_idle or not key.startswith(_READ_IN_PREDICTION):
            _log.warning("--config.%s has no effect on this prediction.", key)
        elif key.startswith(_LEARNT_WITH) and trained.get(key) != used.get(key):
            _log.warning("The run was trained with %s=%s, and may do worse with %s.", key, trained[key], used[key])


def _stock_config(args: argparse.Namespace) -> "ConfigDict":
    from zegot_jax.runs.configs.loading import load_config, overridden

    return overridden(load_config("base"), args.overrides)


def _segmenter(args: argparse.Namespace) -> "Segmenter":
    from zegot_jax.inference.segmenter import Segmenter

    if args.workdir:
        return Segmenter.load(args.workdir, overrides=options.run_changes(args), batch_size=args.batch_size)
    config = _stock_config(args)
    return options.stock_segmenter(args, config, config.data.crop_size if "data.crop_size" in args.overrides else None)


def _find_photos(inputs: list[Path]) -> dict[Path, Path]:
    """Each photo, with its name below the output folder."""
    from zegot_jax.images.decoding import READABLE_SUFFIXES
    from zegot_jax.images.photos import list_photos

    photos: dict[Path, Path] = {}
    for given in inputs:
        if not given.exists():
            raise ZegotError(f"{given} does not exist. Check the path.")
        if not given.is_dir():
            photos.setdefault(given, Path(given.stem))
            continue
        if not (found := list_photos(given)):
            raise ZegotError(
                f"{given} holds no photos. They must end in one of {' '.join(READABLE_SUFFIXES)}, and our own label "
                "maps and overlays do not count."
            )
        photos |= {path: path.relative_to(given).with_suffix("") for path in found}
    return photos
