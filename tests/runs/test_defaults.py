"""A stored run keeps the settings that it began with."""

import json
import shutil

import pytest

from tests.helpers import ROOT, configured
from zegot_jax import ZegotError, load_config
from zegot_jax.runs.config import flatten
from zegot_jax.runs.defaults import first_defaults, outdated_values, present_defaults
from zegot_jax.runs.record import RunRecord

DEMO = ROOT / "tests" / "fixtures" / "v1_demo"
RECIPE = {"model.logit_scale", "model.centred", "optimizer.text_rate_factor", "optimizer.text_pull"}


def test_literal_is_what_the_first_release_stored():
    stored = flatten(RunRecord.read(DEMO / "run").config)
    differing = {key for key, value in flatten(load_config("demo:literal")).items() if stored[key] != value}
    assert differing == {"name", "checkpoint_every", "data.workers"}  # none of which changes a result


@pytest.mark.parametrize("name", ["voc", "context", "coco_stuff", "custom"])
def test_only_changed_defaults_are_kept(name):
    old, new = configured(f"{name}:literal", {"seed": 3}), configured(name, {"seed": 4})
    assert set(outdated_values(old, first_defaults(old), new, ())) == RECIPE
    assert set(outdated_values(old, first_defaults(old), new, ["model.centred"])) == RECIPE - {"model.centred"}
    assert outdated_values(old, present_defaults(old), new, ()) == {}  # it chose `literal` itself


@pytest.mark.parametrize("name", ["voc_otseg", "otseg:custom"])
def test_an_otseg_run_keeps_the_schedule_that_it_began_with(name):
    earlier = {"optimizer.decay_before_restart": True}
    old, new = configured(name, earlier), load_config(name)
    assert outdated_values(old, present_defaults(old) | earlier, new, ()) == earlier


@pytest.mark.parametrize("name", ["custom", "voc_otseg", "otseg:custom", "otseg_recipe:custom"])
def test_a_run_records_the_defaults_of_its_own_config(name):
    assert present_defaults(configured(name, {"seed": 3})) == flatten(load_config(name))


def test_otseg_with_the_recipe_differs_from_the_published_one_in_the_recipe_and_qs_start():
    published, guarded, zegot = (flatten(load_config(name)) for name in ("otseg:voc", "otseg_recipe:voc", "voc"))
    differing = {key for key in published if published[key] != guarded[key]} - {"name"}
    assert differing == RECIPE | {"model.alignment"}
    assert [guarded[key] for key in differing] == [zegot[key] for key in differing]


def test_variants_name_their_runs():
    names = ["voc:literal", f"{ROOT}/configs/voc.py:literal", "voc21:literal", "voc_otseg", "otseg:custom"]
    assert [load_config(name).name for name in names] == [
        *["voc_literal"] * 2,
        "voc21_literal",
        "voc_otseg",
        "custom_otseg",
    ]
    with pytest.raises(ZegotError, match="no variant 'litteral'"):
        load_config("voc:litteral")


@pytest.mark.slow
def test_a_demo_stopped_in_the_first_release_resumes_to_its_old_score(zegot, tmp_path, caplog):
    workdir = shutil.copytree(DEMO / "run", tmp_path / "run")
    status, output = zegot("train", "--config", "demo", "--workdir", workdir, "--config.model.centred=True")
    assert (status, "model.centred was False" in output) == (2, True)
    assert zegot("train", "--config", "demo", "--workdir", workdir)[0] == 0
    assert "Defaults have changed" in caplog.text
    now, then = (json.loads(path.read_text()) for path in (workdir / "eval.json", DEMO / "final_eval.json"))
    assert now.keys() >= then.keys()
    assert (now["step"], now["protocol"]) == (300, then["protocol"])
    assert now["per_class"] == pytest.approx(then["per_class"], abs=0.05)
    assert zegot("train", "--config", "demo", "--workdir", workdir)[0] == 0  # now from its record in the new format
    assert json.loads((workdir / "eval.json").read_text()) == now
