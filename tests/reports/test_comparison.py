"""`zegot compare`, on copies of one run whose results are edited."""

import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests import helpers
from tests.inference.scoring.test_bootstrap import counts_of, photos, scores_by_hand
from zegot_jax.inference.scoring.metrics import counts_as_text
from zegot_jax.reports import comparison

FIXTURES = helpers.ROOT / "tests" / "fixtures"
COUNTS = photos(np.random.default_rng(0), 200)
NAMES = [f"class {k}" for k in range(20)]


def with_skill(found):
    counts = COUNTS.copy()
    counts[:, ::2] += (found * (COUNTS[:, 1:2] - COUNTS[:, :1])).astype(int)
    return counts


@pytest.fixture
def make(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def copy(name, found=0.0, seed=0, settings=None, model=None, **result):
        folder = shutil.copytree(run, Path(name), ignore=shutil.ignore_patterns("checkpoints"))
        counts, stored = with_skill(found), json.loads((folder / "eval.json").read_text())
        stored |= counts_of(counts).scores() | {"images": 200, "unseen": NAMES[-5:]}
        stored["per_photo"] = dict(enumerate(map(counts_as_text, counts)))
        stored["model"] |= {"seed": seed, "settings": stored["model"]["settings"] | (settings or {}), **(model or {})}
        (folder / "eval.json").write_text(json.dumps(stored | result))
        record = json.loads((folder / "config.json").read_text())
        (folder / "config.json").write_text(json.dumps(record | {"seed": seed}))
        return name

    return copy


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(comparison, "draw_runs", lambda *_: None)


def test_seeds_are_joined_and_settings_and_a_paired_difference_are_shown(zegot, make):
    runs = [make(f"a_{seed}", seed / 100, seed) for seed in range(3)]
    status, output = zegot("compare", *runs, make("b", 0.3, settings={"batch_size": 8}), runs[0], "--format", "csv")
    first, second = itertools.islice(csv.DictReader(output.splitlines()), 2)
    values, other = (
        [scores_by_hand(with_skill(seed / 100))["hiou"] for seed in range(3)],
        scores_by_hand(with_skill(0.3)),
    )
    assert (status, first["Run"], first["seeds"], second["Run"]) == (0, "a_*", "0, 1 and 2", "b")
    assert second["seeds"] == "0"
    assert [float(first[key]) for key in ("hIoU", "hIoU deviation")] == pytest.approx(
        [np.mean(values), np.std(values, ddof=1)]
    )
    assert [(key, first[key], second[key]) for key in list(first)[list(first).index("seeds") + 1 :]] == [
        ("batch_size", "4", "8")
    ]
    low, difference, high = (float(second[f"hIoU difference{end}"]) for end in (" low", "", " high"))
    assert 0 < low < difference == pytest.approx(other["hiou"] - np.mean(values))
    assert difference - low < high - low < float(second["hIoU high"]) - float(second["hIoU low"])
    picture = np.asarray(Image.open("compare.png").convert("RGB")).reshape(-1, 3)
    assert all((picture == colour).all(1).sum() > 30 for colour in ([31, 119, 180], [255, 127, 14]))


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        ({"images": 199}, "different photos: 200 of val, and 199 of val"),
        ({"scored_on": "other"}, "different photos or masks"),
        ({"unseen": NAMES[-4:]}, "only one counts class 15 as unseen"),
        ({"per_class": dict.fromkeys([*NAMES, "zebra"])}, "only one has zebra"),
    ],
)
def test_runs_that_were_scored_on_other_things_are_not_ranked(zegot, make, result, reason):
    status, output = zegot("compare", make("a"), make("b", **result))
    assert (status, reason in output, "|" in output, Path("compare.png").exists()) == (2, True, False, False)
    rows = {name: [comparison.Run.read(name)] for name in "ab"}
    table = comparison.comparison(rows, "Variant", {}).markdown()  # as `ablate` does, which has trained them already
    assert ("cannot be ranked" in table, "difference" in table) == (True, False)


def test_the_papers_row_and_caveats_stay_with_the_table(zegot, make, no_picture):
    paper = {"miou_seen": 91.9, "miou_unseen": 90.9, "hiou": 91.4, "of": "ZegOT, by Kim, Oh and Ye"}
    output = zegot("compare", make("50%_a", paper=paper), make("b", paper=paper), "--format", "latex")[1]
    assert r"ZegOT, as published by its authors & $91.9$ & $90.9$ & $91.4$ & n/a" in output
    assert r"50\%\_a &" in output
    leak = "not a clean test, as 3 of these photos were in its training set"
    line = json.loads(Path("b/eval.json").read_text())["protocol"]
    output = zegot("compare", "b", make("c", protocol=f"{line[:-1]}; {leak}."))[1]
    assert ("91.4" in output, f"c: {leak}." in output) == (False, True)


def test_the_caption_has_the_data_the_clip_the_setting_and_every_caveat(zegot, make, no_picture, clip_folder, config):
    line = json.loads(Path(make("a"), "eval.json").read_text())["protocol"]
    runs = ["a", make("a1", 0.1, 1), make("b", model={"step": 5}, protocol=f"{line[:-1]}; not zero-shot for sky.")]
    output = zegot("compare", *runs, "--format", "latex", "--names", "Ours", "100% other")[1]
    caption = output.partition(r"\caption{")[2].partition("}\n\\smallskip")[0].splitlines()
    assert caption[:3] == [
        f"Scores in percent on {Path(config.data.root).name}: custom data (folders of photos and masks), val split, "
        "5 photos, 5 classes, void pixels ignored.",
        f"All runs: transductive training on custom; CLIP {clip_folder.name} in float32.",
        r"100\% other: not zero-shot for sky; unfinished, at step 5 of 10.",
    ]
    assert caption[-1].endswith("is paired over the photos, and includes the pooled spread of the seeds.")
    assert ("\nOurs & " in output, "\n%" in output) == (True, False)


def test_the_spread_of_seeds_widens_a_difference(zegot, make, no_picture):
    def low(name, *skills):
        runs = [make(f"{name}{seed}", found, seed, {"batch_size": 8}) for seed, found in enumerate(skills)]
        output = zegot("compare", make(f"{name}_first"), *runs, "--format", "csv")[1]
        return float(list(csv.DictReader(output.splitlines()))[1]["hIoU difference low"])

    assert low("wild", 0, 0.1, 0.2) < 0 < low("steady", 0.099, 0.1, 0.101)


def test_a_setting_shows_the_value_that_was_used(zegot, make, clip, no_picture):
    scaled = make("b", settings={"model.logit_scale": 3.0}, model={"used": {"model.logit_scale": 3.0}})
    rows = list(csv.DictReader(zegot("compare", make("a"), scaled, "--format", "csv")[1].splitlines()))
    own_scale = np.exp(clip.params["logit_scale"]) / 4
    assert [float(row["model.logit_scale"]) for row in rows[:2]] == pytest.approx([own_scale, 3], rel=1e-4)
    assert [key for key in rows[0] if "." in key] == ["model.logit_scale"]


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_result_is_not_taken_for_the_run_whose_folder_it_lies_in(zegot, make, no_picture, is_recorded):
    stock = json.loads(Path(make("s0"), "eval.json").read_text())
    stock["model"] = {"settings": {"training.setting": "no training"}, "towers": stock["model"]["towers"]}
    stock = {key: value for key, value in stock.items() if key != "step" and (is_recorded or key != "model")}
    Path("s0/eval_clip.json").write_text(json.dumps(stock))
    output = zegot("compare", "s0/eval_clip.json", make("s1", 0.3, 1))[1]
    assert ("| s0/eval_clip.json |" in output, "| s1 |" in output, "±" in output) == (True, True, False)
    assert not comparison.Run.read("s0/eval_clip.json").lines
    elsewhere = shutil.copy("s0/eval.json", "s1/eval_copy.json")
    assert "| 0 and 1 |" in zegot("compare", elsewhere, "s1")[1]


def test_near_copies_are_resampled_together_also_for_a_result_that_stored_none(zegot, make, no_picture):
    old = json.loads(Path(make("old"), "eval.json").read_text())
    del old["near_copies"], old["model"]
    old["per_photo"] = {f"renamed {id_}": row for id_, row in old["per_photo"].items()}
    Path("old/eval.json").write_text(json.dumps(old))
    assert "not checked for near copies" in zegot("compare", "old")[1]
    clips = [list(map(str, range(start, start + 100))) for start in (0, 100)]
    output = zegot("compare", "old", make("new", 0.3, settings={"batch_size": 8}, near_copies=clips))[1]
    assert ("[" in output, "the 200 photos are 2 group(s)" in output) == (False, True)


def test_runs_of_every_release_are_compared_with_what_they_have(zegot, tmp_path, monkeypatch, no_picture):
    monkeypatch.chdir(FIXTURES)
    status, output = zegot("compare", "v1/run", "v2/run", "v5/run/eval.json", "v1_demo/run")
    old, new = (json.loads(Path(name, "run/eval.json").read_text())["hiou"] for name in ("v1", "v5"))
    row = next(line for line in output.splitlines() if line.startswith("| v5"))
    assert (status, f"| {new - old:+.1f} |" in row, f"| {new:.1f} [" in row) == (0, True, True)
    assert "An earlier release scored v1/run, v2/run," in output
    assert "v1_demo/run has no scores yet" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "not a run or an export"),
        ("a/config.json", "not the result of an evaluation"),
        ("a --names one two", "the table has 1 row(s): a."),
        ("a --curves a/eval.json", "ends in .png"),
        ("a --curves mine.png", "Choose another --curves"),
    ],
)
def test_a_mistake_is_named(zegot, make, arguments, message):
    make("a")
    Path("mine.png").write_text("a photo")
    status, output = zegot("compare", *arguments.split())
    assert (status, message in output) == (2, True)
