import os
import subprocess
import sys

from tests.helpers import ROOT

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
