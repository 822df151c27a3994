"""The `zegot` command. Each subcommand imports the heavy libraries only once it runs, which keeps `--help` instant."""

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence

import zegot_jax
from zegot_jax import cache, memory, progress
from zegot_jax.cli import benchmark, check, evaluate, options, predict, prepare_data, runs, studies, train
from zegot_jax.errors import TrainingDivergedError, TrainingStoppedError, ZegotError
from zegot_jax.memory import explaining_exhaustion

_COMMANDS = {
    "check": (check.add_arguments, check.run),
    "train": (train.add_arguments, train.run),
    "evaluate": (evaluate.add_arguments, evaluate.run),
    "predict": (predict.add_arguments, predict.run),
    "prepare-data": (prepare_data.add_arguments, prepare_data.run),
    "export": (runs.add_export_arguments, runs.run_export),
    "features": (runs.add_features_arguments, runs.run_features),
    "analyze": (runs.add_analyze_arguments, runs.run_analyze),
    "compare": (runs.add_compare_arguments, runs.run_compare),
    "ablate": (studies.add_ablate_arguments, studies.run_ablate),
    "replay": (studies.add_replay_arguments, studies.run_replay),
    "transplant": (studies.add_transplant_arguments, studies.run_transplant),
    "benchmark-sinkhorn": (benchmark.add_sinkhorn_arguments, benchmark.run_sinkhorn),
    "benchmark-step": (benchmark.add_step_arguments, benchmark.run_step),
    "benchmark-loader": (benchmark.add_loader_arguments, benchmark.run_loader),
    "train-mini-clip": (train.add_mini_clip_arguments, train.run_mini_clip),
}
_TO_SAVE_MEMORY = (
    "Lower --batch-size, --photo-scale, data.crop_size or, in a run with a guide, model.guide_size. Or name fewer "
    "classes."
)
_RARELY = 1000  # collections of the younger objects for each full one; Python's default is 10


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="zegot", description=zegot_jax.__doc__)
    parser.add_argument("--version", action="version", version=f"zegot_jax {zegot_jax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, (add_arguments, run) in _COMMANDS.items():
        command = commands.add_parser(name, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        add_arguments(command)
        command.set_defaults(run=run)
        if not name.startswith("benchmark"):  # those measure compile times
            command.add_argument(
                "--compile-cache",
                default=os.environ.get("JAX_COMPILATION_CACHE_DIR"),
                metavar="DIR",
                help='where compiled programs are kept for the next launch; "" for nowhere '
                "(default: ~/.cache/zegot_jax/compiled, or nowhere with several hosts)",
            )
    return parser


def _scan_for_garbage_rarely() -> None:
    # The libraries' objects are many and never garbage. Scanning them takes a second at the start, and one at the end.
    gc.set_threshold(*gc.get_threshold()[:2], _RARELY)
    atexit.register(gc.freeze)


def _set_up(args: argparse.Namespace) -> None:
    memory.reuse_memory()
    # transformers would otherwise import each framework that is installed.
    for variable, value in {
        "USE_TF": "0",
        "USE_TORCH": "0",
        "USE_FLAX": "1",
        "TOKENIZERS_PARALLELISM": "false",
    }.items():
        os.environ.setdefault(variable, value)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end a run
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(handlers=[progress.log_handler()], level=logging.ERROR)
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Orbax logs each failure that it also raises
    if args.command == "predict":  # JAX tells of an accelerator that it cannot use. The jobs say so themselves.
        logging.getLogger("jax._src.xla_bridge").setLevel(logging.WARNING)
    ours = logging.getLogger("zegot_jax")
    ours.setLevel(logging.INFO)
    if hasattr(args, "compile_cache"):
        cache.keep_compiled_in(os.path.expanduser(_compile_cache(args)))


def _compile_cache(args: argparse.Namespace) -> str:
    if args.compile_cache is not None:
        return args.compile_cache
    if getattr(args, "distributed", False) or getattr(args, "coordinator", None):
        return ""  # only the first host writes the cache, and hosts can hang if it alone finds a program there
    return str(cache.user_folder() / "compiled")


def main(argv: Sequence[str] | None = None) -> int:
    _scan_for_garbage_rarely()
    arguments, overrides = options.split_overrides(sys.argv[1:] if argv is None else argv)
    args = _parser().parse_args(arguments)
    try:
        if overrides and not hasattr(args, "overrides"):
            raise ZegotError(
                f"{args.command} takes no --config.{next(iter(overrides))}. See zegot {args.command} --help."
            )
        args.overrides = overrides
        _set_up(args)
        with explaining_exhaustion(_TO_SAVE_MEMORY):
            args.run(args)
    except (ZegotError, TrainingDivergedError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ZegotError) else 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        print(f"error: {error}. Check the path, its permissions and the free space, then run again.", file=sys.stderr)
        return 2
    except TrainingStoppedError as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
    return 0


def script(command: str) -> None:
    """The body of each file in `scripts/`."""
    sys.exit(main([command, *sys.argv[1:]]))
