import jax
import pytest

from zegot_jax.runs import joining

SLURM = {"SLURM_LOCALID": "0", "SLURM_NODEID": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}
UNBOUND = {"SLURM_STEP_TASKS_PER_NODE": "4(x4)", "SLURM_LOCALID": "3"}  # --gpu-bind=none
OPEN_MPI = {"SLURM_TASKS_PER_NODE": "8(x4)"} | {
    f"OMPI_COMM_WORLD_{name}": value
    for name, value in {"RANK": "21", "SIZE": "32", "LOCAL_RANK": "5", "LOCAL_SIZE": "8"}.items()
}
MPICH = {"PMI_RANK": "5", "PMI_SIZE": "8", "MPI_LOCALRANKID": "1", "MPI_LOCALNRANKS": "2"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),1"}, "all"),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_NODES": "4"}, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x4)", "SLURM_LOCALID": "5"}, "5"),
        ({"SLURM_STEP_TASKS_PER_NODE": "2(x4)", "SLURM_LOCALID": "1"}, "4,5,6,7"),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x4)", "SLURM_LOCALID": "5", "CUDA_VISIBLE_DEVICES": "5"}, "all"),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "JAX_LOCAL_DEVICE_IDS": "3"}, None),
        ({"SLURM_NTASKS": "32", "SLURM_STEP_NUM_NODES": "4"}, None),
        ({"SLURM_TASKS_PER_NODE": "8(x4)"}, None),  # started by the batch script itself, with no launcher
        (UNBOUND | {"SLURM_GPUS_PER_TASK": "1"}, "3"),
        (UNBOUND | {"SLURM_GPUS_PER_TASK": "a100:2"}, "6,7"),
        (UNBOUND | {"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "6,7"}, "all"),  # bound after all
        (UNBOUND | {"CUDA_VISIBLE_DEVICES": "", "ROCR_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}, "6,7"),
        (OPEN_MPI, "5"),
        (OPEN_MPI | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_GPUS_PER_TASK": "8"}, "5"),  # of MPI's daemon
        (OPEN_MPI | {"CUDA_VISIBLE_DEVICES": ""}, "5"),
        (MPICH, "4,5,6,7"),
    ],
)
def test_a_task_gets_its_share_of_the_nodes_gpus(environment, expected):
    assert joining.own_gpus(SLURM | environment) == expected


@pytest.mark.parametrize(
    ("environment", "gpus", "count_and_rank"),
    [({"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, "all", (None, None)), (OPEN_MPI, "5", (32, 21))],
)
def test_the_share_replaces_jaxs_own_choice(monkeypatch, environment, gpus, count_and_rank):
    settings = {}
    for name, value in (SLURM | environment).items():
        monkeypatch.setenv(name, value)

    def initialize(_, *numbers, **__):
        settings.update(jax_cuda_visible_devices="0", numbers=numbers)

    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    joining.join(None, None, None)
    assert (settings["jax_cuda_visible_devices"], settings["numbers"]) == (gpus, count_and_rank)
