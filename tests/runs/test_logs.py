import subprocess
import sys

import pytest

from zegot_jax.benchmarks import timing


@pytest.mark.slow
@pytest.mark.skipif(not timing.installed("torch"), reason="needs PyTorch")
@pytest.mark.parametrize(
    "code",
    [
        "import zegot_jax.runs.state.logs; assert 'torch' not in sys.modules; import torch",
        "import torch; import zegot_jax.runs.state.logs; assert sys.modules['torch'] is torch",
    ],
    ids=["before torch", "after torch"],
)
def test_the_logs_neither_import_torch_nor_take_it_from_the_caller(code):
    process = subprocess.run([sys.executable, "-c", f"import sys; {code}"], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
