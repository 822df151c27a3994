"""Why JAX does not use this machine's accelerator, and what to do about it."""

import importlib.metadata
import os

import jax

from zegot_jax import installation
from zegot_jax.errors import ZegotError


def idle_accelerator() -> str | None:
    """The problem and its remedy, if the machine has an accelerator and JAX runs on the CPU."""
    from jax._src import hardware_utils  # nothing public tells of a device that has no backend

    has_gpu = hardware_utils.has_visible_nvidia_gpu()
    try:
        if jax.default_backend() != "cpu":
            return None
    except RuntimeError as error:  # a plugin has loaded, and cannot start its devices
        remedy = _for_failed_gpu() if has_gpu and installation.cuda_plugins() else "Check the driver and JAX_PLATFORMS."
        raise ZegotError(f"JAX cannot start its devices. It says: {_one_line(error)} {remedy}") from error
    if not (has_gpu or hardware_utils.num_available_tpu_chips_and_device_id()[0]):
        return None
    if jax.config.values["jax_platforms"]:
        remedy = "Unset JAX_PLATFORMS to use it."
    else:
        remedy = _for_gpu() if has_gpu else _for_tpu()
    name = "an NVIDIA GPU" if has_gpu else "a TPU"
    return f"This machine seems to have {name}, but JAX runs on the CPU, which is far slower. {remedy}"


def _for_gpu() -> str:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "Unset CUDA_VISIBLE_DEVICES to use it."
    if not installation.cuda_plugins():
        return f"JAX has no CUDA plugin. {installation.install_cuda()}"
    return f"Its CUDA plugin is installed, and fails with: {_failure_of_cuda_plugin()} {_for_failed_gpu()}"


def _for_failed_gpu() -> str:
    if conflicts := installation.conflicts():
        return " ".join([*conflicts, installation.install_cuda()])
    if not installation.cuda_libraries():
        return f"NVIDIA's libraries are not installed with it. {installation.install_cuda()}"
    if os.environ.get("LD_LIBRARY_PATH"):
        return "Unset LD_LIBRARY_PATH, whose CUDA libraries can hide pip's, and see whether `nvidia-smi` works."
    return "See whether `nvidia-smi` shows a free GPU. In Docker, pass --gpus all."


def _for_tpu() -> str:
    if not installation.version_of("libtpu"):
        return f'Run `pip install "jax[tpu]=={installation.version_of("jax")}"`.'
    return f"libtpu is installed, and fails with: {_failure_of('tpu')} Only one process at a time can use a TPU."


def _failure_of_cuda_plugin() -> str:
    """JAX logs a plugin's failure and then forgets it, so the plugin is started again to hear its cause."""
    for plugin in importlib.metadata.entry_points(group="jax_plugins"):
        if "cuda" in plugin.name:
            try:
                plugin.load().initialize()
            except Exception as error:  # each of its libraries has errors of its own
                if "ALREADY_EXISTS" not in str(error):  # that one did load
                    return _one_line(error)
    return _failure_of("cuda")


def _failure_of(platform: str) -> str:
    try:
        jax.devices(platform)
    except RuntimeError as error:
        return _one_line(error)
    return "no message."


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") + "."
