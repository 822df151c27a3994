"""Each case has a process of its own, since the setting cannot be undone."""

import os
import platform
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from zegot_jax import allocator

# It prints the page faults of the last of several calls, each of which takes 100 MB, or 24,414 pages.
_COUNT_FAULTS = """
import resource, jax
smooth = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x + x[::-1], x * jax.numpy.arange(12_500_000.0))[0])
for _ in range(6):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    smooth(1.0).block_until_ready()
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
_COMMAND = "from zegot_jax.cli.main import main; main(['prepare-data', '--config', 'unknown'])"
_LIBRARY = "import zegot_jax; zegot_jax.load_config('demo')"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc" or "LD_PRELOAD" in os.environ, reason="needs glibc's allocator")
@pytest.mark.parametrize(
    ("before", "variables", "reused"),
    [
        (_COMMAND, {}, True),
        (_COMMAND, {"MALLOC_ARENA_MAX": "4"}, False),
        (_COMMAND, {"GLIBC_TUNABLES": "glibc.malloc.arena_max=4"}, False),
        (_LIBRARY, {}, False),
        (_LIBRARY, {"GLIBC_TUNABLES": "as documented"}, True),
    ],
    ids=["command", "user's variable", "user's tunable", "library", "library as documented"],
)
def test_freed_memory_is_reused_by_commands_and_on_request(before, variables, reused):
    if "as documented" in variables.values():
        documented = (ROOT / "docs" / "inference.md").read_text().partition("export GLIBC_TUNABLES=")[2]
        variables = {"GLIBC_TUNABLES": documented.split()[0]}
        before += "; import jax; " + re.search(r"jax.config.update\(.*?\)", documented)[0]
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("GLIBC_TUNABLES", "MALLOC_"))}
    faults = subprocess.check_output([sys.executable, "-c", before + _COUNT_FAULTS], env=plain | variables, cwd=ROOT)
    assert (int(faults) < 40) == reused


def test_another_c_library_is_not_called(monkeypatch):
    opened = []
    monkeypatch.setattr(platform, "libc_ver", lambda: ("", ""))
    monkeypatch.setattr(allocator.ctypes, "CDLL", opened.append)
    allocator.reuse_memory()
    assert opened == []
