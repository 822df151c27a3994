"""`zegot train` and `zegot train-mini-clip`."""

import argparse
from pathlib import Path

from zegot_jax.cli import options

_SAMPLES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--workdir", type=options.path, metavar="DIR", help="default: runs/<config name>")
    options.add_hosts(parser)


def run(args: argparse.Namespace) -> None:
    """Train, or resume, and then evaluate."""
    config = options.config_of(args)
    options.join_hosts(args)

    from zegot_jax.figures.samples import draw_samples
    from zegot_jax.inference.evaluation import segment_examples
    from zegot_jax.inference.metrics import format_result
    from zegot_jax.runs import hosts
    from zegot_jax.training.loop import train

    workdir = args.workdir or Path("runs", config.name)
    result, segmenter, data = train(config, workdir)
    if hosts.is_first():
        examples = segment_examples(segmenter, data, config.data.eval_split, range(min(_SAMPLES, result["images"])))
        draw_samples(list(examples), data.classes.unseen, workdir / "samples.png")
        print(f"{format_result(result)}\n\nScores: {workdir / 'eval.json'}\nPicture: {workdir / 'samples.png'}")


def add_mini_clip_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=options.path, required=True, metavar="DIR")
    parser.add_argument(
        "--fashion-mnist",
        type=options.path,
        default=Path("/usr/share/datasets/fashion-mnist"),
        metavar="DIR",
        help="the four idx archives (default: where Debian's dataset-fashion-mnist puts them)",
    )
    parser.add_argument("--steps", type=options.positive, default=6000)
    parser.add_argument(
        "--demo-items", type=options.path, metavar="FILE", help="also write the demo's subset of photos"
    )


def run_mini_clip(args: argparse.Namespace) -> None:
    """Train the bundled miniature CLIP again."""
    from zegot_jax.data.sources.demo import write_items
    from zegot_jax.training.mini_clip import train_mini_clip

    if args.demo_items:
        write_items(args.fashion_mnist, args.demo_items)
    train_mini_clip(args.fashion_mnist, args.output, args.steps)
    print(f"Wrote {args.output}")
