"""Joining the processes of a run on several hosts."""

import os
import re
from collections.abc import Mapping

import jax

from zegot_jax.errors import ZegotError
from zegot_jax.runs import hosts

_JOINING_SECONDS = 1800  # the hosts of a large job can start many minutes apart


def join(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """What is None is taken from Slurm or the TPU pod."""
    # Source paths and line numbers would go into the programs, and CPU hosts hang if their programs differ at all.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # That service's handler swallows SIGTERM, so nothing outside the training loop would stop.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, num_processes, process_id, initialization_timeout=_JOINING_SECONDS)
    except (ValueError, RuntimeError) as error:
        raise ZegotError(
            f"Cannot join the other hosts: {error} Outside Slurm and TPU pods, give --coordinator, --num-processes "
            "and --process-id."
        ) from error
    if visible := slurm_gpus(os.environ):  # JAX has chosen the one GPU numbered SLURM_LOCALID, and not yet opened it
        jax.config.update("jax_cuda_visible_devices", visible)
        jax.config.update("jax_rocm_visible_devices", visible)
    hosts.gather(None)  # the first collective gives up after 30 s, so it comes before any slow work


def slurm_gpus(environment: Mapping[str, str]) -> str | None:
    """This task's share of the GPUs that it sees, as JAX's setting spells it. None leaves the choice to JAX."""
    if "SLURM_LOCALID" not in environment or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks = _tasks_on_this_node(environment)
    gpus = len([gpu for gpu in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if gpu])
    if tasks == 1 or gpus == 1 or "SLURM_GPUS_PER_TASK" in environment:
        return "all"
    if tasks is None or gpus < tasks:
        return None
    share = gpus // tasks
    first = share * int(environment["SLURM_LOCALID"])
    return ",".join(map(str, range(first, first + share)))


def _tasks_on_this_node(environment: Mapping[str, str]) -> int | None:
    """Slurm writes `2(x3),1` for three nodes with two tasks each, and a fourth with one."""
    layout = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE", "")
    counts = [
        int(tasks) for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout) for _ in range(int(nodes or 1))
    ]
    if counts:
        return counts[int(environment.get("SLURM_NODEID", 0))]
    nodes = environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_JOB_NUM_NODES")
    return 1 if nodes and nodes == environment.get("SLURM_NTASKS") else None
