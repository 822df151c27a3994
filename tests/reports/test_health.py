"""Each warning comes once where it is deserved, and its advice leads to the right result."""

import re

import jax
import numpy as np
import pytest

from tests import helpers
from tests.inference.scoring.test_bootstrap import counts_of, photos
from tests.training.stepping import CLASSES
from zegot_jax.classes import HIDDEN, VOID, ClassList, Role
from zegot_jax.reports.health import Health
from zegot_jax.runs.configs.loading import overridden
from zegot_jax.runs.records.record import RunRecord
from zegot_jax.runs.state.checkpoints import Checkpoints
from zegot_jax.runs.state.logs import read_metrics
from zegot_jax.training.settings import RunSettings
from zegot_jax.training.teacher import Phases, Teacher

NAMES = ClassList.of("abcdefg", "cdefg")


def health_of(name="voc", classes=NAMES, **changes):
    config = helpers.configured(name, {key.replace("__", "."): value for key, value in changes.items()})
    phases = Phases.of(RunSettings.of(config), [HIDDEN]).steps(config.total_steps, config.training.teacher == "frozen")
    return Health(RunRecord(config, classes, "", {}, {}, ()), phases)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("changes", "advice", "followed"),
    [
        ({"total_steps": 1000}, "Set optimizer.warmup_steps=75", {"optimizer__warmup_steps": 75}),
        ({"training__seen_only_until": 1}, "Lower training.seen_only_until", {"training__seen_only_until": 0.3}),
        ({"training__frozen_until": 1}, "Lower training.frozen_until", {"training__frozen_until": 0.9}),
        ({"training__frozen_until": 0.1}, "Raise training.frozen_until", {"training__frozen_until": 0.3}),
    ],
)
def test_a_schedule_that_cannot_be_meant(caplog, changes, advice, followed):
    health_of("context", **changes | followed).check_schedule()
    assert not warnings_in(caplog)
    health_of("context", **changes).check_schedule()
    assert [advice in warning for warning in warnings_in(caplog)] == [True]


def test_no_bundled_schedule_is_warned_of(caplog):
    for name in ("demo", "demo_otseg", "voc", "voc_otseg", "context", "coco_stuff", "custom"):
        health_of(name).check_schedule()
    assert not warnings_in(caplog)


@pytest.mark.parametrize(("views", "names_workers"), [(0, True), (4, False)])
def test_workers_are_advised_only_where_they_work(caplog, views, names_workers):
    health = health_of(data__views=views)
    for waiting in (0.1, 0.5, 0.6):
        health.check_loader(waiting)
    assert [("50%" in text, "data.workers" in text) for text in warnings_in(caplog)] == [(True, names_workers)]


@pytest.mark.parametrize(
    ("pixels", "undrawn", "taken_by"),
    [
        ([1, 0, 70, 1, 28], (), "e, g"),
        ([2, 20, 50, 8, 20], (), None),
        ([0, 0, 0, 0, 0], (), None),
        ([0, 0, 0, 40, 60], ("c", "d", "e"), None),  # names that are in no photo
    ],
)
def test_pseudo_labels_that_collapse(caplog, pixels, undrawn, taken_by):
    health = health_of(classes=NAMES.with_roles(dict.fromkeys(undrawn, Role.UNDRAWN)))
    for step in range(600):
        health.check_pseudo_labels(step, np.array(pixels))
    assert [f"go to {taken_by}." in warning for warning in warnings_in(caplog)] == [True] * bool(taken_by)


def test_pseudo_labels_are_counted_only_where_there_was_no_label():
    teacher = Teacher(None, Phases(0, 0), (HIDDEN,), None, {}, False, False)
    given, taught = np.array([[[HIDDEN, HIDDEN, HIDDEN, 1, VOID, 0]]]), np.array([[[3, 1, 3, 1, VOID, 0]]])
    assert [int(count.values) for count in teacher.count(given, taught, CLASSES).values()] == [1, 2]
    assert jax.jit(lambda *labels: teacher.count(*labels, ClassList.of("abcde")))(given, taught) == {}


@pytest.mark.parametrize(
    ("step", "harmed", "warned"),
    [(1000, slice(15), None), (2000, slice(15), "seen"), (4000, slice(15, 20), None), (6000, slice(15, 20), "unseen")],
)
def test_a_periodic_fall_counts_once_its_classes_have_been_taught(caplog, step, harmed, warned):
    before = photos(np.random.default_rng(0), 100)
    now, health = before.copy(), health_of()
    now[0, 0] //= 2
    health.check_score(step, counts_of(before), counts_of(now))  # one photo is within chance
    assert not warnings_in(caplog)
    now[1:, 0, harmed] //= 2
    for _ in range(2):
        health.check_score(step, counts_of(before), counts_of(now))
    assert [f"made the {warned} classes worse" in text for text in warnings_in(caplog)] == [True] * bool(warned)


@pytest.mark.parametrize(("place", "lost", "warns"), [(19, 1, 0), (19, 1000, 1), (0, 1000, 0)])
def test_at_the_end_any_fall_of_the_unseen_classes_counts_if_it_shows(caplog, place, lost, warns):
    before = photos(np.random.default_rng(0), 100)
    now = before.copy()
    now[before[:, 0, place].argmax(), 0, place] -= lost
    health_of().check_score(20_000, counts_of(before), counts_of(now))
    assert len(warnings_in(caplog)) == warns


@pytest.mark.slow
def test_a_watched_run_tells_all_in_order_and_ends_as_an_unwatched_one(start, run, tmp_path):
    output = helpers.finish(start("--config.eval_every=4", "--config.eval_photos=3"))
    log = output.partition("\nclass ")[0]
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d INFO: ", line) for line in log.splitlines()), log
    assert not {"\r", "\x1b"} & set(output)
    scored = {line["step"]: line["eval"] for line in read_metrics(tmp_path) if "eval" in line}
    assert {step: (own["images"], len(own["per_class"])) for step, own in scored.items()} == {
        **dict.fromkeys((0, 4, 8), (3, 5)),
        10: (5, 5),
    }
    trained = sum(array.size for name, array in Checkpoints(run).restore().arrays.items() if name.startswith("params."))
    in_order = [
        *(
            "2 cpu device(s)",
            "float32",
            "batch: 4",
            "6 train, 5 val",
            "3 seen, 2 unseen (sky, tree)",
            f"{trained:,} tr",
        ),
        *("1 to 2 labels only, 3 to 6 frozen teacher, 7 to 10 live teacher", "mpot.layers=2"),
        *("Baseline, on 3 val photos", "Compiling the training step", "Saved step 3", "Step 4, on 3 val photos"),
        *(f"hIoU {scored[4]['hiou']:.1f} ({scored[4]['hiou'] - scored[0]['hiou']:+z.1f})", "photos a second"),
    ]
    assert re.search(".*".join(map(re.escape, in_order)), log, re.DOTALL), log
    np.testing.assert_equal(Checkpoints(tmp_path).restore(), Checkpoints(run).restore())
    shares = [line.get("pseudo_labels") for line in read_metrics(tmp_path) if "loss" in line]
    assert shares[:2] == [None] * 2
    assert [own["sky"] + own["tree"] for own in shares[2:]] == pytest.approx([1] * 8)


@pytest.mark.slow
def test_a_bad_run_is_warned_of_and_resumes_with_the_advice(config, tmp_path, caplog):
    changes = {"model.decoder": "none", "total_steps": 4, "baseline_photos": 0}
    changes |= {
        "mpot.method": "ott_unrolled",
        "mpot.epsilon": 0.01,
        "mpot.max_iterations": 10,
        "training.seen_only_until": 1,
        "optimizer.warmup_steps": 4,
    }
    result = helpers.train(overridden(config, changes), tmp_path / "run").result
    for sign in ("lasts the whole run", "Self-training will never start", "raise mpot.max_iterations or mpot.epsilon"):
        assert caplog.text.count(sign) == 1
    assert "transductive training on custom, without self-training;" in result["protocol"]
    caplog.clear()
    helpers.train(overridden(config, changes | {"mpot.epsilon": 10.0, "total_steps": 8}), tmp_path / "run")
    missed = [line["unconverged_plans"] for line in read_metrics(tmp_path / "run") if "loss" in line]
    assert 0 < missed[3] == missed[7]
    assert "plans have missed" not in caplog.text
