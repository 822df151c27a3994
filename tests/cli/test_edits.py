"""Whatever a person does to a file that we wrote, running the command again does not lose it."""

import json
import re
import shutil

import numpy as np
import pytest
import rasterio
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tests import helpers
from zegot_jax import Segmenter

PREDICT = "predict {photos} --workdir {run} --output {out}"
COMMANDS = {
    "predict": PREDICT,
    **{form: f"{PREDICT} --format {form}" for form in ("coco", "coco_polygons", "labelme", "yolo")},
    "prepare-data": "prepare-data --config custom --config.data.root={data} --sheet {out}/sheet.png",
    "export": "export --workdir {run} --output {out}",
    "compare": "compare {run} --curves {out}/curves.png",
    "train": "train --config custom --workdir {out} {settings}",
    "evaluate": "evaluate --workdir {out} --show-dir {out}/shown",
    "evaluate --json": "evaluate --workdir {run} --json {out}/scores.json",
    "ablate": "ablate --config custom --variants {variants} --seeds 0 --workdir {out} {settings}",
    "benchmark": "benchmark-loader --config custom --workers 0 --batches 1 --json {out}/rates.json {settings}",
}
BEGINS_WITH_A_RUN = {"train": "", "evaluate": "", "ablate": "base/seed_0"}
SLOW = ("train", "evaluate", "evaluate --json", "ablate", "benchmark")
OUR_STATE = re.compile(r"checkpoints/|tfevents|\.lock|\.zegot_|base/seed_0/")


def edit(path, rng):
    """As a careful editor would, which keeps our marks. Gives the bytes that must survive."""
    note = f"note {rng.integers(10**9)}"
    if path.suffix == ".png":
        image, info = Image.open(path), PngInfo()
        for key, text in image.text.items():
            info.add_itxt(key, text)
        place = int(rng.integers(image.width)), int(rng.integers(image.height))
        image.putpixel(place, 7 if image.mode == "P" else (1, 2, 3))
        image.save(path, pnginfo=info)
    elif path.suffix == ".tif":
        with rasterio.open(path, "r+") as scene:
            scene.write(np.uint8([[7]]), 1, window=((1, 2), (1, 2)))
    elif path.suffix == ".jsonl":
        first, rest = path.read_text().split("\n", 1)
        path.write_text(f"{json.dumps(json.loads(first) | {'note': note})}\n{rest}")
        return note.encode()
    elif path.suffix in (".json", ".zegot"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"name": note}))
        return note.encode()
    else:
        path.write_bytes(path.read_bytes() + note.encode())
    return path.read_bytes()


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in COMMANDS])
def test_no_edit_is_lost(name, zegot, run, segmenter, settings, tmp_path, monkeypatch):
    if name not in SLOW:
        monkeypatch.setattr(Segmenter, "load", lambda *_, **__: segmenter)  # compiled already
    rng, out, photos = np.random.default_rng(0), tmp_path / "out", tmp_path / "photos"
    photos.mkdir()
    Image.fromarray(helpers.noise(30, 40)).save(photos / "a.jpg")
    place = {"crs": "+proj=eqearth", "transform": rasterio.Affine(2, 0, 10, 0, -2, 20)}  # which needs an .aux.xml
    with rasterio.open(photos / "scene.tif", "w", "GTiff", 40, 30, 3, dtype="uint8", **place) as scene:
        scene.write(helpers.noise(30, 40, 1).transpose(2, 0, 1))
    (tmp_path / "variants.json").write_text('{"Full": {}}')
    places = {"out": out, "run": run, "photos": photos, "data": helpers.write_data_set(tmp_path / "data", (1, 0))}
    words = COMMANDS[name].format(**places, variants=tmp_path / "variants.json", settings="").split()
    command = [*words, *helpers.flags(settings) * ("{settings}" in COMMANDS[name])]
    if name in BEGINS_WITH_A_RUN:
        shutil.copytree(run, out / BEGINS_WITH_A_RUN[name])
    status, output = zegot(*command)
    assert status == 0, output

    kinds = {}
    for path in rng.permutation(sorted(helpers.contents(out))):
        relative = path.relative_to(out).as_posix()
        if not OUR_STATE.search(relative) and (name != "evaluate" or relative.startswith(("eval", "shown"))):
            kinds.setdefault(re.sub(r"\d", "", relative), path)
    assert kinds
    shutil.copytree(out, tmp_path / "unedited")
    turns = [[path] for path in kinds.values()]
    if name in ("train", "evaluate"):  # these take seconds, so all share a turn but the file that may get them refused
        record = kinds.pop("config.json", None)
        turns = [list(kinds.values()), *[[record]] * bool(record)]
    for paths in turns:
        edits = {path: edit(path, rng) for path in paths}
        status, output = zegot(*command)
        assert status == 0 or (status == 2 and "choose" in output.lower() and name != "predict" and len(paths) == 1), (
            output
        )
        contents = helpers.contents(out).values()
        assert [path for path, kept in edits.items() if not any(kept in content for content in contents)] == []
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "unedited", out)
