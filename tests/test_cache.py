import os
import subprocess
import sys

import jax
import pytest
from jax._src import compiler

from tests.helpers import ROOT
from zegot_jax import cache

COMPILE_AND_DAMAGE = """
import pathlib, sys, warnings
import jax
from zegot_jax import cache

def run():
    jax.clear_caches()
    assert int(jax.jit(lambda x: 3 * x)(2)) == 6

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
warnings.simplefilter("error")
cache.keep_compiled_in(sys.argv[1])
run()
(entry,) = pathlib.Path(sys.argv[1]).glob("*lambda*")
for size in (entry.stat().st_size // 2, 0):
    entry.write_bytes(entry.read_bytes()[:size])
    run()
    run()
print(*(event for event in events if event in ("cache_hits", "cache_misses")))
"""


def test_a_truncated_program_is_compiled_again_once(tmp_path):
    environment = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-c", COMPILE_AND_DAMAGE, tmp_path]
    printed = subprocess.check_output(command, env=environment, cwd=ROOT, text=True)
    assert printed.split() == ["cache_misses", *["cache_misses", "cache_hits"] * 2]


@pytest.mark.parametrize("asked", [False, True])
def test_xla_keeps_its_autotuning_only_if_asked(monkeypatch, asked):
    autotuning = "xla_gpu_per_fusion_autotune_cache_dir"
    jax.config.update("jax_persistent_cache_enable_xla_caches", autotuning)  # JAX's default, or the variable's value
    if asked:
        monkeypatch.setenv("JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES", autotuning)
    cache.keep_compiled_in(os.environ["JAX_COMPILATION_CACHE_DIR"])
    options = compiler.get_compile_options(1, 1)
    assert bool(getattr(options.executable_build_options.debug_options, autotuning)) == asked
