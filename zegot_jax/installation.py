"""Which of JAX's plugins and of NVIDIA's libraries are installed, and the pip commands that keep them compatible.

NVIDIA's wheels for CUDA 12 and for CUDA 13 put cuDNN and NCCL at the same paths, so one environment holds one of them.
"""

import importlib.metadata
import re
from pathlib import Path

CUDA_MAJORS = (12, 13)
FIRST_DRIVER_FOR_CUDA_13 = 580
# In earlier releases a crafted file can corrupt memory and run code, even with `weights_only` (CVE-2026-24747).
SAFE_TORCH = "2.10"
_TORCH_FOR_CUDA_12 = "torch==2.10.*"  # later releases on PyPI are built for CUDA 13
_DRIVER_FILE = Path("/proc/driver/nvidia/version")


def version_of(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def cuda_plugins() -> dict[int, str]:
    """The version of JAX's plugin for each CUDA that has one installed."""
    return {major: version for major in CUDA_MAJORS if (version := version_of(f"jax-cuda{major}-plugin"))}


def cuda_libraries() -> list[int]:
    return [major for major in CUDA_MAJORS if version_of(f"nvidia-cudnn-cu{major}")]


def nvidia_driver() -> int | None:
    found = re.search(r"\b(\d{3,})\.\d+", _DRIVER_FILE.read_text()) if _DRIVER_FILE.exists() else None
    return int(found[1]) if found else None


def fitting_cuda() -> int:
    """The one that the driver allows, and that is here already if there is a choice."""
    if (nvidia_driver() or FIRST_DRIVER_FOR_CUDA_13) < FIRST_DRIVER_FOR_CUDA_13:
        return 12
    return max(cuda_libraries() or cuda_plugins() or CUDA_MAJORS)


def install_cuda() -> str:
    """The sentence that leads to one CUDA, with a plugin of JAX's own version."""
    major = fitting_cuda()
    if {*cuda_libraries(), *cuda_plugins()} - {major}:  # uninstalling one CUDA would delete files of the other
        return f'In a new virtual environment, run `pip install ".[cuda{major}]"` in the clone.'
    return f'Run `pip install "jax[cuda{major}]=={version_of("jax")}"`.'


def install_torch() -> str:
    """The start of a sentence."""
    requirement = _TORCH_FOR_CUDA_12 if cuda_libraries() == [12] else f"torch>={SAFE_TORCH}"
    return f'Run `pip install "{requirement}"`'


def conflicts() -> list[str]:
    """What is wrong among the installed plugins and CUDA libraries, whether or not this machine has a GPU."""
    found, jaxlib = [], version_of("jaxlib")
    if len(cuda_libraries()) > 1:
        found.append("NVIDIA's libraries for CUDA 12 and 13 are both installed, and overwrite each other's cuDNN.")
    if len(cuda_plugins()) > 1:
        found.append("JAX's plugins for CUDA 12 and 13 are both installed, and only one can load.")
    for major, version in cuda_plugins().items():
        if version != jaxlib:
            found.append(f"jax-cuda{major}-plugin is at {version}, and must have jaxlib's version, {jaxlib}.")
        if major >= 13 and (driver := nvidia_driver()) and driver < FIRST_DRIVER_FOR_CUDA_13:
            found.append(f"CUDA {major} needs NVIDIA's driver {FIRST_DRIVER_FOR_CUDA_13}, and this one is {driver}.")
    return found
