import contextlib
import gc
import importlib.metadata
import os

os.environ |= {
    "JAX_NUM_CPU_DEVICES": os.environ.get("ZEGOT_TEST_DEVICES", "2"),
    "HF_HUB_OFFLINE": "1",
    "TOKENIZERS_PARALLELISM": "false",
}

import jax
import jaxtyping
import pytest

from zegot_jax import memory

memory.reuse_memory()
gc.set_threshold(50_000, 20, 100)  # the libraries' objects are many, and never garbage

# Shapes in signatures are checked on every call.
jaxtyping.install_import_hook(
    [
        "zegot_jax.mpot",
        "zegot_jax.model",
        "zegot_jax.clip.towers.layers",
        "zegot_jax.clip.towers.attention",
        "zegot_jax.training.losses",
        "zegot_jax.training.pixel_sums",
    ],
    "beartype.beartype",
)

from tests import helpers
from zegot_jax.checks.sides import forms_of
from zegot_jax.reports.accelerators import idle_accelerator


def asks_for_accelerator(config):
    return config.option.markexpr.split()[:1] == ["accelerator"]


def set_for_all_processes(option, value):
    os.environ[option.upper()] = str(value)
    jax.config.update(option, value)


def pytest_configure(config):
    """Only `-m accelerator` leaves the CPU."""
    if not asks_for_accelerator(config):
        set_for_all_processes("jax_platforms", "cpu")
        if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows
            os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    elif not os.environ.get("JAX_PLATFORMS") and (problem := idle_accelerator()):
        raise pytest.UsageError(problem)
    elif jax.default_backend() != "cpu":
        # The tolerances are float32's. `zegot check` measures what a run's own precision costs.
        set_for_all_processes("jax_default_matmul_precision", "highest")
        set_for_all_processes("jax_persistent_cache_enable_xla_caches", "none")
        return
    # The tests' programs are tiny, so their time is all compilation.
    set_for_all_processes("jax_disable_most_optimizations", True)


def pytest_terminal_summary(terminalreporter, config):
    if asks_for_accelerator(config):
        on_cpu = "the CPU, with the code that a GPU gets, since JAX finds no accelerator"
        place = on_cpu if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
        terminalreporter.write_line(f"These tests ran on {place}.")


@pytest.fixture(scope="session", autouse=True)
def forms_of_the_session(pytestconfig):
    stands_in = asks_for_accelerator(pytestconfig) and jax.default_backend() == "cpu"
    with forms_of("gpu") if stands_in else contextlib.nullcontext():
        yield


@pytest.fixture(scope="session", autouse=True)
def scratch_caches(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    compiled = os.environ.get("ZEGOT_TEST_PROGRAMS") or str(shared / "compiled")  # so that sessions can share them
    os.environ |= {
        "XDG_CACHE_HOME": str(base / "cache"),
        "TFDS_DATA_DIR": str(base / "tfds"),
        "JAX_COMPILATION_CACHE_DIR": compiled,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }
    jax.config.update("jax_compilation_cache_dir", compiled)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def samples():
    if not helpers.SAMPLES.is_dir():
        pytest.skip(f"no sample data at {helpers.SAMPLES}; set ZEGOT_SAMPLE_DATA")
    return helpers.SAMPLES


@pytest.fixture(scope="session")
def clip_folder(tmp_path_factory):
    return helpers.write_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture(scope="session")
def clip(clip_folder):
    from zegot_jax.clip.loading import load_clip

    return load_clip(clip_folder)


@pytest.fixture(scope="session")
def settings(tmp_path_factory, clip_folder):
    """Config changes for a ten-step run that passes through all three phases."""
    return {
        "clip.source": str(clip_folder),
        "data.root": str(helpers.write_data_set(tmp_path_factory.mktemp("data"))),
        "data.unseen": "sky, tree",
        "data.unseen_outlines": "complete",
        "data.crop_size": 32,
        "total_steps": 10,
        "batch_size": 4,
        "log_every": 1,
        "checkpoint_every": 3,
        "model.readout": "plain",
        "model.decoder": "fpn",
        "model.decoder_width": 8,
        "mpot.layers": 2,
        "training.teacher": "frozen",
        "training.frozen_until": 0.6,
        "optimizer.warmup_steps": 2,
        "optimizer.learning_rate": 0.002,
    }


@pytest.fixture(scope="session")
def config(settings):
    return helpers.configured("custom", settings)


@pytest.fixture(scope="session")
def run(tmp_path_factory, config):
    """A finished run. Tests that change it take a copy."""
    workdir = tmp_path_factory.mktemp("run")
    helpers.train(config, workdir)
    return workdir


@pytest.fixture(scope="session")
def segmenter(run):
    from zegot_jax import Segmenter

    return Segmenter.load(run, batch_size=2)


@pytest.fixture
def zegot(capsys):
    """Runs the command line in this process, and gives its status and what it printed."""
    from zegot_jax.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        environment = dict(os.environ)
        status = main([str(argument) for argument in arguments])
        os.environ.clear()
        os.environ.update(environment)
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def start(settings, tmp_path):
    def train(*extra, workdir=tmp_path, **options):
        return helpers.launch(
            "train", "--config", "custom", *helpers.flags(settings), "--workdir", workdir, *extra, **options
        )

    return train


@pytest.fixture
def accelerator_forms():
    """What is traced from here on takes the forms that a GPU gets."""
    with forms_of("gpu"):
        yield
