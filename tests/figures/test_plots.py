import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from zegot_jax.classes import VOID, ClassList
from zegot_jax.figures.analysis import draw_class_iou
from zegot_jax.figures.benchmarks import draw_errors_and_times
from zegot_jax.figures.mistakes import Mistake, draw_worst
from zegot_jax.figures.overlay import class_colours
from zegot_jax.figures.sheets import Prediction, draw_samples


def shown_texts(monkeypatch, draw):
    texts, save = [], Figure.savefig

    def save_and_read(figure, *arguments, **options):
        save(figure, *arguments, **options)
        texts.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", save_and_read)
    draw()
    return texts


def test_log_axes_are_labelled_with_plain_numbers(tmp_path, monkeypatch):
    case = {"status": "ok", "scores": "flat", "problems": 2, "prompts": 4, "pixels": 8, "epsilon": 0.05}
    case |= {"device": "cpu", "iterations": None}
    rows = [case | {"title": "m", "forward_backward": {"median_ms": ms}, "gradient_error": 1e-6} for ms in (8, 40)]
    texts = shown_texts(monkeypatch, lambda: draw_errors_and_times(rows, tmp_path / "plot.png"))
    assert {"10", "30", "1e−06"} <= set(texts)
    assert not [text for text in texts if "$" in text]


def test_a_class_name_is_not_read_as_a_formula(tmp_path, monkeypatch):
    result = {"per_class": {r"$\nonsense$": 50.0, "cat": None}, "unseen": ["cat"]}
    texts = shown_texts(monkeypatch, lambda: draw_class_iou(result, tmp_path / "plot.png"))
    assert {r"$\nonsense$", "50.0", "absent"} <= set(texts)


@pytest.mark.parametrize(("speck", "is_shown"), [(1, True), (0, False)])
def test_refined_masks_are_shown_only_where_they_gain(tmp_path, monkeypatch, speck, is_shown):
    truth, labels, refined = np.zeros((3, 8, 8), int)
    truth[0, 0] = labels[0, 0] = labels[7, :3] = 1
    refined[0, 0] = speck  # either way it has fewer wrong pixels
    predictions = [Prediction(Image.new("RGB", (8, 8)), truth, labels, refined)]
    texts = shown_texts(monkeypatch, lambda: draw_samples(predictions, ClassList.of("ab"), tmp_path / "sheet.png"))
    assert ("prediction" in texts, "with --refine" in texts) == (True, is_shown)


def test_the_worst_photos_show_the_prediction_where_nothing_is_scored_too(tmp_path):
    truth = np.full((40, 40), VOID)
    truth[10:30, 10:30] = 1
    mistake = Mistake("a", 1.0, Image.new("RGB", (40, 40)), truth, np.full((40, 40), 2))
    draw_worst([mistake], "abc", tmp_path / "worst.png")
    pixels = np.asarray(Image.open(tmp_path / "worst.png").convert("RGB"))
    true_area, predicted_area = ((pixels == colour).all(-1).sum() for colour in class_colours(3)[1:3])
    assert predicted_area / true_area == pytest.approx(4, rel=0.1)
