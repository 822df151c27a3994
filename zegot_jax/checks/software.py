"""The lines on the libraries, JAX's plugins and the devices. Of the heavy libraries, they need only JAX."""

import importlib
import importlib.metadata
import platform
from collections.abc import Iterator

import jax
from packaging.requirements import Requirement

import zegot_jax
from zegot_jax import installation
from zegot_jax.checks.report import Verdict
from zegot_jax.reports.accelerators import idle_accelerator

_SHOWN = ("jax", "flax", "optax", "ott-jax", "transformers")


def _requirements() -> Iterator[Requirement]:
    """A clone that runs without having been installed declares none."""
    declared = importlib.metadata.requires("zegot_jax") if installation.version_of("zegot_jax") else None
    return (need for need in map(Requirement, declared or ()) if not need.marker)


def versions() -> Verdict:
    needs = list(_requirements())
    found = {name: installation.version_of(name) for name in (*_SHOWN, *(need.name for need in needs))}
    figures = {"python": platform.python_version(), "zegot_jax": zegot_jax.__version__, **found}
    unfit = [need for need in needs if (has := found[need.name]) and not need.specifier.contains(has, prereleases=True)]
    if unfit:
        problems = ", ".join(f"{need.name} is at {found[need.name]}" for need in unfit)
        wanted = " ".join(f'"{need}"' for need in unfit)
        return Verdict("failed", f"{problems}. Run `pip install {wanted}`.", figures)
    importlib.import_module("zegot_jax.jobs.training")  # and with it every library that a run needs
    message = ", ".join(f"{name} {figures[name]}" for name in ("zegot_jax", "python", *_SHOWN)) + "."
    if not needs:
        return Verdict("warning", f"{message} zegot_jax is not installed, so no bounds were compared.", figures, True)
    if missing := [need.name for need in needs if not found[need.name]]:
        remedy = f"Some kinds of file need what is missing: run `pip install {' '.join(missing)}`."
        return Verdict("warning", f"{message} {remedy}", figures, True)
    return Verdict("ok", message, figures, True)


def plugins() -> Verdict:
    installed = {f"jax-cuda{major}-plugin": version for major, version in installation.cuda_plugins().items()}
    installed |= {"libtpu": version} if (version := installation.version_of("libtpu")) else {}
    figures = installed | {"cuda_libraries": installation.cuda_libraries(), "driver": installation.nvidia_driver()}
    if conflicts := installation.conflicts():
        return Verdict("failed", " ".join([*conflicts, installation.install_cuda()]), figures)
    listed = ", ".join(f"{name} {version}" for name, version in installed.items())
    return Verdict("ok", f"{listed or 'None for a GPU or a TPU is installed'}.", figures)


def devices() -> Verdict:
    problem = idle_accelerator()
    figures = {"platform": jax.default_backend(), "devices": [device.device_kind for device in jax.local_devices()]}
    message = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}."
    return Verdict("failed" if problem else "ok", problem or message, figures, True)
