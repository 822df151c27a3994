"""`zegot benchmark-sinkhorn`, `benchmark-step` and `benchmark-loader`."""

import argparse
import math
from pathlib import Path

from zegot_jax.cli import options
from zegot_jax.errors import ZegotError
from zegot_jax.files import require_free, write_json, writing


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", type=options.path, metavar="FILE", help="write every measurement here")


def _above_zero(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def _seed(text: str) -> int:
    if int(text) < 0:
        raise argparse.ArgumentTypeError(f"{text} is negative")
    return int(text)


def add_sinkhorn_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Every combination of the listed values is measured. docs/performance.md explains the methods."
    add = parser.add_argument
    add("--scores", nargs="+", choices=("flat", "peaked"), help="default: both, or none beside --scores-file")
    add("--scores-file", type=options.path, metavar="FILE", help="your own scores: a .npy file of shape [..., N, M]")
    add("--workdir", type=options.path, metavar="DIR", help="also use scores taken from this run")
    add("--problems", type=options.positive, nargs="+", help="in one batch (default: 200, or all of the file's)")
    add("--prompts", type=options.positive, nargs="+", metavar="N", help="of flat and peaked scores (default: 4)")
    add("--pixels", type=options.positive, nargs="+", metavar="M", help="of flat and peaked scores (default: 1024)")
    add("--epsilon", type=_above_zero, nargs="+", default=[0.05], help="default: 0.05")
    sweeps = ("epsilon", "prompts", "pixels", "problems", "iterations")
    add("--sweep", nargs="+", default=[], choices=sweeps, help="also vary these, one at a time")
    add("--methods", nargs="+", help="default: all")
    add("--tolerance", type=_above_zero, help="the marginal error at which all stop (default: ours 1e-5, peers 1e-3)")
    add("--rounds", type=options.positive, default=15, help="timed turns for each method (default: 15)")
    add("--seed", type=_seed, default=0, help="of the scores, and of the weights that make them one number")
    plot = Path("runs", "benchmark_sinkhorn.png")
    add("--plot", type=options.path, default=plot, metavar="FILE", help="time and error (default: %(default)s)")
    add("--csv", type=options.path, metavar="FILE", help="a line for each measurement (default: beside the plot)")
    _add_json(parser)


def run_sinkhorn(args: argparse.Namespace) -> None:
    """Time Sinkhorn values and gradients beside OTT, PyTorch, POT and GeomLoss."""
    _check_outputs(args)
    from zegot_jax.benchmarks.sinkhorn import benchmark, problems
    from zegot_jax.figures.benchmarks import draw_errors_and_times

    kinds = args.scores or ([] if args.scores_file else ["flat", "peaked"])
    if not kinds and (args.prompts or args.pixels):
        raise ZegotError("--scores-file has its own N and M. Drop --prompts and --pixels, or add --scores flat peaked.")
    given = {"file": problems.read_scores(args.scores_file)} if args.scores_file else {}
    if args.workdir:
        from zegot_jax.benchmarks.sinkhorn.problems import trained_scores

        given["trained"] = trained_scores(args.workdir, max(args.problems or [problems.DEFAULT_PROBLEMS]), args.seed)
    sizes = args.problems, args.prompts or [4], args.pixels or [1024]
    request = problems.Request(kinds, given, *sizes, args.epsilon, args.sweep, args.seed)
    measured = benchmark.run(request, args.methods, args.tolerance, args.rounds, print)
    if args.json:
        write_json(args.json, measured, guarded=True)
    csv = args.csv or args.plot.with_suffix(".csv")
    with writing(csv) as scratch:
        scratch.write_text(benchmark.as_csv(measured["results"]), encoding="utf-8")
    draw_errors_and_times(measured["results"], args.plot)
    print(f"\nPlot: {args.plot}\nTable: {csv}")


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
    _check_outputs(args)
    from zegot_jax.benchmarks import compilers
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
        write_json(args.json, report, guarded=True)


def add_loader_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 1, 2], help="values of data.workers to try")
    parser.add_argument("--batches", type=options.positive, default=60)
    _add_json(parser)


def run_loader(args: argparse.Namespace) -> None:
    """Measure how many augmented images a second the loader gives."""
    _check_outputs(args)
    from zegot_jax.benchmarks import loader

    report = loader.run(options.config_of(args), args.workers, args.batches, print)
    if args.json:
        write_json(args.json, report, guarded=True)


def _check_outputs(args: argparse.Namespace) -> None:
    for name in ("json", "csv"):
        if path := getattr(args, name, None):
            require_free(path, f"--{name}")
