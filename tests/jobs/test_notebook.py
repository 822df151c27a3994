"""The notebook's offline cells, in a real kernel. This is also the whole demo, as a user runs it."""

import json
import shutil

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_tour_runs_and_the_demo_learns(tmp_path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    for variable in ("JAX_NUM_CPU_DEVICES", "JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    shutil.copytree(ROOT / "docs" / "images", tmp_path / "images")
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=550, skip_cells_with_tag="online")
    client.execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "shape (20, 4, 1024); converged: True" in outputs[-1]["text"]
    scores = json.loads((tmp_path / "runs" / "demo" / "eval.json").read_text())
    assert scores["hiou"] > max(59, scores["gain"]["untrained"]["hiou"] + 25)
