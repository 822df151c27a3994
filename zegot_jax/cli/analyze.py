"""`zegot analyze`."""

import argparse
import logging
from typing import TYPE_CHECKING

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError, did_you_mean
from zegot_jax.files import read_json
from zegot_jax.runs.places.urls import url_of

if TYPE_CHECKING:
    from ml_collections import ConfigDict
    from PIL import Image

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_run(parser)
    parser.add_argument(
        "--image", type=options.path, metavar="FILE", help="default: the first validation photo with the class"
    )
    parser.add_argument("--class", dest="name", metavar="NAME", help="default: the class that scores highest in it")
    parser.add_argument("--output", type=options.path, metavar="DIR", help="default: <workdir>/analysis")


def run(args: argparse.Namespace) -> None:
    """Draw a run's prompt maps, prompt t-SNE, alignment by layer, curves and IoU by class."""
    from zegot_jax.data.images.photos import read_photo
    from zegot_jax.figures import analysis
    from zegot_jax.runs.places.locations import local_folder
    from zegot_jax.runs.sharing.restore import load_run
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
    from zegot_jax.data.storage.prepared import prepare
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
