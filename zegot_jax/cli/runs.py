"""The commands on finished runs: `zegot compare`, `analyze`, `export` and `features`."""

import argparse
import logging
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError, bullet_list, did_you_mean
from zegot_jax.files import read_json, require_free
from zegot_jax.runs.urls import url_of

_log = logging.getLogger(__name__)
if TYPE_CHECKING:
    from ml_collections import ConfigDict
    from PIL import Image


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        type=options.workdir,
        nargs="+",
        metavar="RUN",
        help="a run folder, gs://bucket/folder, or a result such as eval_refined.json; differences are from the first",
    )
    parser.add_argument("--format", choices=("markdown", "csv", "latex"), default="markdown", help="default: markdown")
    parser.add_argument("--names", nargs="+", metavar="NAME", help="one for each row; the seeds of a run are one row")
    parser.add_argument(
        "--curves", type=options.path, default=Path("compare.png"), metavar="FILE", help="default: compare.png"
    )


def run_compare(args: argparse.Namespace) -> None:
    """Print runs side by side, with those that differ only in their seed as one row, and draw their curves."""
    if args.curves.suffix.lower() != ".png":
        raise ZegotError(f"--curves is {args.curves}. Give a name that ends in .png.")
    require_free(args.curves, "--curves")

    from zegot_jax.reports.comparison import comparison, draw_curves, why_not_comparable
    from zegot_jax.reports.scored_runs import Run, by_seed, renamed
    from zegot_jax.reports.tables import beyond_pdflatex

    runs = [Run.read(place) for place in {os.path.realpath(place): place for place in args.runs}.values()]
    if reasons := why_not_comparable(runs):
        raise ZegotError(
            f"These runs cannot be ranked:{bullet_list(reasons)}\nCompare them apart. Or, if only the photos differ, "
            "score each on the same ones with `zegot evaluate --workdir RUN --config.data.root=DATA "
            "--config.data.eval_split=SPLIT`, and compare the files that it names."
        )
    rows, settings = by_seed(runs)
    rows = renamed(rows, args.names) if args.names else rows
    table = comparison(rows, "Run", settings)
    print(text := table.render(args.format))
    if earlier := [run.name for run in runs if run.result and "model" not in run.result]:
        _log.info("To get all intervals and settings, score these again with `zegot evaluate`: %s.", ", ".join(earlier))
    if args.format == "latex" and (letters := beyond_pdflatex(text)):
        _log.warning(
            "pdflatex may not set %s. Choose other --names, or use XeLaTeX with a font that has them.", letters
        )
    if args.format == "csv":  # it has no place for them
        for note in table.notes:
            _log.info(note)
    if draw_curves(rows, args.curves):
        _log.info("Curves: %s", args.curves)


def add_analyze_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_run(parser)
    parser.add_argument(
        "--image", type=options.path, metavar="FILE", help="default: the first validation photo with the class"
    )
    parser.add_argument("--class", dest="name", metavar="NAME", help="default: the class that scores highest in it")
    parser.add_argument("--output", type=options.path, metavar="DIR", help="default: <workdir>/analysis")


def run_analyze(args: argparse.Namespace) -> None:
    """Draw a run's prompt maps, prompt t-SNE, alignment by layer, curves and IoU by class."""
    from zegot_jax.figures import analysis
    from zegot_jax.images.photos import read_photo
    from zegot_jax.runs.locations import local_folder
    from zegot_jax.runs.sharing.export import load_run
    from zegot_jax.runs.state.logs import read_metrics
    from zegot_jax.studies.inspection import inspect

    if url_of(args.workdir) and not args.output:
        raise ZegotError(f"{args.workdir} has no folder here for the figures. Give --output DIR.")
    workdir = local_folder(args.workdir)
    loaded = load_run(workdir, options.run_changes(args))
    classes, output = loaded.record.classes, args.output or workdir / "analysis"
    index = None if args.name is None else classes.find(args.name)
    if args.name is not None and index is None:
        raise ZegotError(f"The run has no class {args.name!r}.{did_you_mean(args.name, classes.names)}")
    photo = read_photo(args.image) if args.image else _first_photo(loaded.record.config, args.name)
    trained, initial = inspect(loaded, photo, classes)
    if index is None:
        index = int(trained.logits.max((1, 2)).argmax())

    name, lines, scores = classes.names[index], read_metrics(workdir), workdir / "eval.json"
    figures = {
        "prompt_maps": (True, lambda path: analysis.draw_prompt_maps(trained, index, name, path)),
        "alignment_by_layer": (True, lambda path: analysis.draw_alignment(trained, initial, index, name, path)),
        "prompt_tsne": (
            trained.text[..., 0].size > 2,
            lambda path: analysis.draw_tsne(trained.text, classes.names, path),
        ),
        "training_curves": (bool(lines), lambda path: analysis.draw_curves(lines, path)),
        "class_iou": (scores.exists(), lambda path: analysis.draw_class_iou(read_json(scores), path)),
    }
    for title, (possible, draw) in figures.items():
        if possible:
            draw(output / f"{title}.png")
            print(output / f"{title}.png")
        else:
            _log.warning("%s holds too little to draw %s.", args.workdir, title)


def _first_photo(config: "ConfigDict", name: str | None) -> "Image.Image":
    from zegot_jax.data.prepared import prepare
    from zegot_jax.runs.configs.settings import data_settings

    try:
        data = prepare(data_settings(config))
        split = data.split(config.data.eval_split)
        if name is None:
            return split[0].photo
        index = data.classes.find(name)
        if index is None or not data.pixels[config.data.eval_split][1 + index]:
            raise ZegotError(f"No photo of the {config.data.eval_split} split shows {name}. Choose another --class.")
        examples = (split[place] for place in range(len(split)))
        return next(example.photo for example in examples if (example.labels == index).any())
    except ZegotError as error:
        raise ZegotError(f"{error}\nOr give any photo with --image.") from error


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workdir", type=options.workdir, required=True, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--output", type=options.workdir, required=True, metavar="DIR", help="a new folder, or gs://bucket/folder"
    )


def run_export(args: argparse.Namespace) -> None:
    """Write a run's trained weights and a model card to a small folder for sharing."""
    from zegot_jax.runs.locations import local_folder, writable
    from zegot_jax.runs.sharing.export import export

    source = local_folder(args.workdir)
    with writable(args.output) as output:
        export(source, output.folder, output.url)
    sharing = "" if output.url else f" To share it: hf upload OWNER/NAME {shlex.quote(output.name)} ."
    print(f"Wrote {output.name}.{sharing}")


def add_features_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="delete the features that no run uses")
    parser.add_argument("--tfds-dir", type=options.path, metavar="DIR", help="the runs' data.tfds_dir, if they set one")


def run_features(args: argparse.Namespace) -> None:
    """Show the room that cached features take, and clear those that no run uses."""
    from zegot_jax.data.preparation import FEATURES_FOLDER, data_dir_of
    from zegot_jax.inference.kept_features import size_of, usage_of
    from zegot_jax.reports.tables import Cell, Estimate, Table

    home = data_dir_of(args.tfds_dir) / FEATURES_FOLDER
    if not home.is_dir():
        print(f"No features are cached in {home}. If your runs set data.tfds_dir, give it as --tfds-dir.")
        return
    total, by_run, unused = usage_of(home)
    spare = size_of(unused)
    sizes = {**{str(run_features): size for run_features, size in by_run.items()}, "no run": spare, "in all": total}
    rows: list[list[Cell]] = [[name, Estimate(size / 1e9, decimals=3)] for name, size in sizes.items()]
    print(f"Cached features in {home}\n{Table(['used by', 'GB'], rows).text()}")
    if args.clear:
        for file in unused:
            file.unlink(missing_ok=True)
        print(f"Deleted {spare / 1e9:.3f} GB. A run that needs them after all computes them again.")
    elif unused:
        print("--clear deletes those that no run uses.")
