"""`zegot benchmark-sinkhorn`, `benchmark-step` and `benchmark-loader`."""

import argparse
from pathlib import Path

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError
from zegot_jax.files import write_json


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", type=options.path, metavar="FILE", help="write every measurement here")


def add_sinkhorn_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sweep",
        nargs="+",
        default=[],
        choices=("epsilon", "prompts", "pixels", "problems", "iterations"),
        help="also vary these, one at a time",
    )
    parser.add_argument("--methods", nargs="+", help="default: all; see docs/performance.md")
    parser.add_argument("--scores", nargs="+", choices=("flat", "peaked"), default=["flat", "peaked"])
    parser.add_argument("--workdir", type=options.path, metavar="DIR", help="also use scores taken from this run")
    parser.add_argument("--problems", type=options.positive, default=200)
    parser.add_argument("--prompts", type=options.positive, default=4, metavar="N")
    parser.add_argument("--pixels", type=options.positive, default=1024, metavar="M")
    parser.add_argument("--epsilon", type=float, default=0.05)
    parser.add_argument(
        "--plot",
        type=options.path,
        default=Path("runs", "benchmark_sinkhorn.png"),
        metavar="FILE",
        help="gradient error against time (default: %(default)s)",
    )
    _add_json(parser)


def run_sinkhorn(args: argparse.Namespace) -> None:
    """Time Sinkhorn values and gradients beside OTT, PyTorch and POT."""
    from zegot_jax.benchmarks.sinkhorn import benchmark as sinkhorn
    from zegot_jax.figures.benchmarks import draw_error_against_time

    base = sinkhorn.Case("", args.problems, args.prompts, args.pixels, args.epsilon)
    report = sinkhorn.run(base, args.scores, args.sweep, args.methods, args.workdir, print)
    if args.json:
        write_json(args.json, report)
    draw_error_against_time(report["results"], args.plot)
    print(f"\nPlot: {args.plot}")


def add_step_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--classes", type=options.positive, nargs="+", default=[20, 171], metavar="K")
    parser.add_argument("--clip", metavar="SOURCE", help="default: ViT-B/16 with random weights")
    parser.add_argument("--crop-size", type=options.positive, default=512)
    parser.add_argument("--images", type=options.positive, default=2, help="on the device in one step (default: 2)")
    parser.add_argument("--repeats", type=options.positive, default=3)
    parser.add_argument("--precision", choices=("auto", "float32", "bfloat16"), default="auto", help="of the towers")
    parser.add_argument("--no-torch", action="store_true", help="leave out the PyTorch peer")
    only = parser.add_mutually_exclusive_group()
    only.add_argument(
        "--compile-for",
        choices=("a100", "t4", "tpu-v5e"),
        help="only compile --config with that hardware's compiler, for its memory and kernel launches; needs no device",
    )
    only.add_argument(
        "--estimate-memory", action="store_true", help="only compile the paper's configs for this machine"
    )
    parser.add_argument("--config", nargs="+", help="with --compile-for: files or bundled names (default: voc)")
    options.allow_overrides(parser)
    _add_json(parser)


def run_step(args: argparse.Namespace) -> None:
    """Time the training step and batch inference at the true size, beside a PyTorch ZegOT."""
    from zegot_jax.benchmarks.compilers import benchmark as compilers
    from zegot_jax.benchmarks.step import benchmark as step
    from zegot_jax.runs.configs.loading import load_config, overridden

    if args.compile_for:
        configs = [overridden(load_config(name), options.run_changes(args)) for name in args.config or ["voc"]]
        report = compilers.run(args.compile_for, configs, print)
    elif args.config or args.overrides:
        raise ZegotError("--config and its keys are for --compile-for. See zegot benchmark-step --help.")
    elif args.estimate_memory:
        report = compilers.estimate_memory(print)
    else:
        sizes = (args.crop_size, args.images, args.repeats, args.precision)
        report = step.run([step.Workload(args.clip, count, *sizes) for count in args.classes], not args.no_torch, print)
    if args.json:
        write_json(args.json, report)


def add_loader_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 1, 2], help="values of data.workers to try")
    parser.add_argument("--batches", type=options.positive, default=60)
    _add_json(parser)


def run_loader(args: argparse.Namespace) -> None:
    """Measure how many augmented images a second the loader gives."""
    from zegot_jax.benchmarks import loader

    report = loader.run(options.config_of(args), args.workers, args.batches, print)
    if args.json:
        write_json(args.json, report)
