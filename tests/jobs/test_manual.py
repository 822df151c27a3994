"""The manual's links, and the commands of its pages on a user's own photos and on a benchmark."""

import json
import re
import shlex
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import Segmenter, load_config
from zegot_jax.runs.configs.recipes import PULLED

PAGES = [helpers.ROOT / "README.md", helpers.ROOT / "configs" / "README.md", *helpers.ROOT.glob("docs/*.md")]


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text())]

    def is_broken(page, link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return not target.exists() or (anchor and anchor not in anchors_of(target))

    assert len(links) > 50
    assert [f"{page.name}: {link}" for page, link in links if is_broken(page, link)] == []


def correct_in_labelme(folder):
    """A person draws one object of each class on each photo."""
    names = [name for name in (folder / "labels.txt").read_text().splitlines() if name != "background"]
    for file in folder.glob("*.json"):
        content = json.loads(file.read_text())
        content["shapes"] = [
            {"label": name, "shape_type": "rectangle", "points": [[10 * place, 4], [10 * place + 8, 20]]}
            for place, name in enumerate(names)
        ]
        file.write_text(json.dumps(content))


@pytest.mark.slow
def test_the_commands_lead_from_photos_to_a_shared_model(zegot, clip_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for place, folder in enumerate(map(Path, ("some_photos", "more_photos"))):
        folder.mkdir()
        for seed in range(6 * place, 6 * place + 6):
            Image.fromarray(helpers.noise(32, 40, seed)).save(folder / f"{seed}.jpg")
    small = {"clip.source": clip_folder, "model.guide": write_guide(tmp_path / "guide"), "mpot.layers": 2}
    small |= {"data.crop_size": 32, "total_steps": 4, "baseline_photos": 0}
    page = (helpers.ROOT / "docs" / "your-photos.md").read_text().replace(load_config("base").clip.source, "mini")

    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        program, *arguments = shlex.split(line)
        if program == "labelme":
            correct_in_labelme(Path(arguments[0]))
            continue
        status, output = zegot(*arguments, *helpers.flags(small if arguments[0] == "train" else {}))
        assert status == 0, f"{line}\n{output}"

    assert all(Path(file).exists() for file in ("sheet.png", "runs/photos/samples.png", "runs/zebra/found.png"))
    assert Segmenter.load("my_model").classes == ["cow", "sheep", "background", "zebra"]
    assert "not zero-shot for zebra" in json.loads(Path("runs/round2/eval.json").read_text())["protocol"]


@pytest.mark.slow
def test_the_commands_lead_from_the_download_to_a_table(zegot, samples, clip_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = shutil.copytree(samples / "VOCdevkit/VOC2012", Path("VOCdevkit/VOC2012"), copy_function=shutil.copyfile)
    for ids in root.glob("ImageSets/Segmentation/*.txt"):
        ids.write_text("\n".join(ids.read_text().split()[:12]))
    small = {"clip.source": clip_folder, "model.decoder": "none", "model.matching": "none", "data.crop_size": 32}
    small |= {"total_steps": 4, "optimizer.warmup_steps": 1, "batch_size": 2, "eval_every": 2, "eval_photos": 6}
    page, outputs = (helpers.ROOT / "docs" / "paper.md").read_text(), {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        _, command, *arguments = shlex.split(line)
        flags = helpers.flags(small | {"baseline_photos": 0}) if command in ("train", "ablate") else []
        if command == "check":  # tests/checks runs it
            assert arguments == ["--config", "voc", "--config.data.root=VOCdevkit/VOC2012"]
            continue
        arguments = ["mini" if argument == load_config("voc").clip.source else argument for argument in arguments]
        status, outputs[command] = zegot(command, *arguments, *flags)
        assert status == 0, f"{line}\n{outputs[command]}"

    assert re.findall(r"^\| (\w[\w ]+) \| \d", outputs["ablate"], re.MULTILINE) == [
        "Default",
        "Pulled weights",
        "Literal",
        "No drift penalty",
        "MaskCLIP readout",
    ]
    pulled = json.loads(next(Path("runs/trial").glob("*text_pull*/seed_0/eval.json")).read_text())
    assert "pulled-weights recipe;" in pulled["protocol"]
    assert " ".join(f"--config.{key}={value:g}" for key, value in PULLED.items()) in page
    assert "12 of the 1,449 val photos" in outputs["train"]
    scores = [json.loads(Path(f"runs/voc_seed{seed}/eval.json").read_text())["miou_seen"] for seed in (0, 1)]
    assert (
        rf"runs/voc\_seed{{*}} & ${statistics.mean(scores):.1f} \pm {statistics.stdev(scores):.1f}$"
        in outputs["compare"]
    )
    assert r"seeds & loss.text\_drift & model.centred & model.logit\_scale \\" in outputs["compare"]
    pictures = ("compare", "runs/trial/ablation", "runs/literal/confusion", "runs/literal/worst")
    assert all(Path(f"{name}.png").exists() for name in pictures)


@pytest.mark.slow
def test_the_front_page_runs(tmp_path, monkeypatch):
    """Its other commands install the package, which CI does, or are said to need data and CLIP."""
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "docs", "scripts"):
        Path(folder).symlink_to(helpers.ROOT / folder)
    page = PAGES[0].read_text()
    small = {
        "scripts/train.py --config configs/demo.py": ["--config.total_steps=0"],
        "scripts/benchmark_sinkhorn.py": ["--methods=implicit", "--problems=2", "--pixels=16", "--rounds=6"],
    }
    assert [line for line in re.findall(r"python (scripts/.*)", page) if "VOC2012" not in line] == list(small)
    for line, flags in small.items():
        subprocess.run([sys.executable, *line.split(), *flags], check=True)

    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert (names["result"].classes, names["gradient"].shape) == (["dress", "bag", "background"], (20, 4, 1024))
    assert abs(names["grads"]["context"]).max() > 0
    assert Segmenter.load("runs/mine").classes == names["model"].classes
