"""The manual's links, and the commands of its page on a user's own photos."""

import json
import re
import shlex
from pathlib import Path

import pytest
from PIL import Image

from tests import helpers
from tests.guide.dinov2 import write_guide
from zegot_jax import Segmenter, load_config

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
