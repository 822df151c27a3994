import csv
import json

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from matplotlib.text import Text

from zegot_jax.benchmarks import timing
from zegot_jax.benchmarks.sinkhorn import problems
from zegot_jax.benchmarks.sinkhorn.benchmark import _headlines, ratio
from zegot_jax.benchmarks.sinkhorn.solvers import SOLVERS
from zegot_jax.figures.benchmarks import draw_errors_and_times


@pytest.fixture
def benchmark(zegot, tmp_path, monkeypatch):
    measure = timing.measure
    monkeypatch.setattr(timing, "measure", lambda work, *_: measure(work, timing.FEWEST_ROUNDS))
    monkeypatch.setattr(timing, "_SPIN_SECONDS", 0)

    def results(*options):
        files = ["--json", tmp_path / "out.json", "--plot", tmp_path / "plot.png"]
        assert zegot("benchmark-sinkhorn", *files, *options)[0] == 0
        return json.loads((tmp_path / "out.json").read_text())["results"]

    return results


@pytest.mark.slow
def test_every_method_is_reported(benchmark, run, tmp_path, monkeypatch):
    sizes = ["--problems", 4, "--pixels", 32, "--scores", "flat"]
    rows = {row["method"]: row for row in benchmark(*sizes)}
    assert list(rows) == list(SOLVERS)
    assert rows["constant"]["gradient_error"] > 0.1
    for method, solver in SOLVERS.items():
        if solver.role != "yardstick" and method not in ("ott_default", "geomloss") and timing.installed(*solver.needs):
            assert rows[method]["status"] == "ok", method
            assert rows[method]["gradient_error"] < (1e-5 if solver.role == "ours" else 0.01), method
    assert (tmp_path / "plot.png").exists()

    monkeypatch.setattr(timing, "installed", lambda *modules: not modules)
    rows = benchmark(*sizes, "--methods", "implicit", "pot", "--workdir", run)
    assert [(row["scores"], row["status"][:2]) for row in rows] == [
        (s, r) for s in ("flat", "trained") for r in ("ok", "sk")
    ]


@pytest.mark.slow
def test_a_peer_that_fails_on_the_users_scores_is_marked_and_gets_no_ratio(benchmark, tmp_path):
    np.save(tmp_path / "own.npy", problems.peaked_scores(6, 3, 40).reshape(2, 3, 3, 40))
    benchmark("--scores-file", tmp_path / "own.npy", "--epsilon", 0.5, 0.005, "--methods", "implicit", "ott_unrolled")
    rows = list(csv.DictReader((tmp_path / "plot.csv").read_text().splitlines()))
    assert {(row["problems"], row["prompts"], row["pixels"], row["device"]) for row in rows} == {
        ("6", "3", "40", "cpu")
    }
    assert [(row["epsilon"], row["status"], bool(row["times_ours"])) for row in rows] == [
        *[("0.5", "ok", True)] * 2,
        ("0.005", "ok", True),
        ("0.005", "not converged", False),
    ]


def timed(method, turns, **changes):
    row = {"method": method, "title": method, "role": SOLVERS[method].role, "status": "ok", "device": "A100"}
    return row | {"tolerance": 1e-5, "gradient_error": 1e-6, "forward_backward": {"turns_ms": turns}} | changes


def test_no_ratio_crosses_devices():
    ours, peer = timed("implicit", [2.0] * 6), timed("pot", [7.0] * 6)
    assert (ratio(peer, ours), ratio(peer | {"device": "cpu"}, ours)) == ((3.5, 3.5, 3.5), None)


@pytest.mark.parametrize("rounds", [6, 15, 40])
def test_a_ratio_has_the_sign_tests_interval_and_ignores_slow_spells_that_both_sides_share(rounds):
    spells, ratios = np.random.default_rng(0).lognormal(size=(2, rounds))
    expected = scipy.stats.quantile_test(ratios).confidence_interval(0.95)
    found = timing.ratio({"turns_ms": spells * ratios}, {"turns_ms": spells})
    assert found == pytest.approx((np.median(ratios), *expected))


@pytest.mark.parametrize(
    ("turns", "verdict"),
    [
        ([3, 3, 4, 4, 4, 5], "2.00 [1.50, 2.50] times as long as ott_schur: ott_schur is faster."),
        ([1, 3, 4, 4, 4, 5], "2.00 [0.50, 2.50] times as long as ott_schur: too close to call."),
        ([1.5] * 6, "0.75 [0.75, 0.75] times as long as ott_schur: the peer is faster."),
    ],
)
def test_the_headline_is_for_trainings_method_and_names_no_winner_if_the_interval_holds_one(turns, verdict):
    rows = [timed("implicit", [1] * 6), timed("ott_schur", [2] * 6), timed("pot", turns), timed("torch", [9] * 6)]
    assert list(_headlines(rows))[-1] == f"The fastest peer that is as accurate is pot. It takes {verdict}"


def test_a_solver_that_failed_gets_a_hollow_mark_in_every_panel_of_its_case(tmp_path, monkeypatch):
    case = {"scores": "flat", "problems": 2, "prompts": 4, "pixels": 8, "iterations": None}
    timed = {"title": "ours", "status": "ok", "forward_backward": {"median_ms": 8}, "marginal_error": 1e-6}
    rows = [
        case | timed | {"epsilon": 0.1, "gradient_error": 1e-6},
        case | timed | {"epsilon": 0.01, "gradient_error": None},
        case | {"epsilon": 0.001, "title": "peer", "status": "failed: non-finite plan or gradient"},
        case | {"epsilon": 0.1, "title": "absent", "status": "skipped: install the `benchmark` extra"},
    ]
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda *given, **options: figures.append(given[0]) or save(*given, **options)
    )
    draw_errors_and_times(rows, tmp_path / "plot.png")
    texts = [text.get_text() for text in figures[0].findobj(Text)]
    assert ("peer" in texts, "absent" in texts, "marginal error" in texts) == (True, False, True)
    marks = [[line.get_fillstyle() for line in axes.lines if line.get_color() == "C1"] for axes in figures[0].axes]
    assert marks == [[], [], ["none"], ["none"], ["none"]]
    assert all(axes.get_xlim()[0] < 0.001 for axes in figures[0].axes[3:])


def test_too_few_rounds_for_an_interval_are_refused(zegot):
    status, output = zegot("benchmark-sinkhorn", "--rounds", 5)
    assert status != 0
    assert "--rounds must be at least 6" in output


@pytest.mark.parametrize(
    ("scores", "cause"), [(np.ones(3), "shape (3,)"), (np.full((2, 2), np.nan), "NaN"), (np.array([{}]), "Cannot read")]
)
def test_a_bad_scores_file_is_named(zegot, tmp_path, scores, cause):
    np.save(tmp_path / "own.npy", scores)
    status, output = zegot("benchmark-sinkhorn", "--scores-file", tmp_path / "own.npy")
    assert status != 0
    assert cause in output
