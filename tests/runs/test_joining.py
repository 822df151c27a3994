import jax
import pytest

from zegot_jax.runs import joining

SLURM = {"SLURM_LOCALID": "0", "SLURM_NODEID": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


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
    ],
)
def test_a_task_gets_its_share_of_the_nodes_gpus(environment, expected):
    assert joining.slurm_gpus(SLURM | environment) == expected


def test_the_share_replaces_jaxs_own_choice(monkeypatch):
    settings = {}
    for name, value in (SLURM | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: settings.update(jax_cuda_visible_devices="0"))
    joining.join(None, None, None)
    assert settings["jax_cuda_visible_devices"] == "all"
