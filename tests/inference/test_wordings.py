import pytest

from zegot_jax import ZegotError
from zegot_jax.data.class_files.reading import read_class_names
from zegot_jax.data.classes import ClassList
from zegot_jax.inference.untrained.background import with_ready_background
from zegot_jax.inference.wordings import IN_A_FILE, parse_classes


def test_a_name_splits_at_bars_and_a_line_of_a_file_also_at_commas_and_semicolons():
    names = ["TV | Big_Screen|tv", "a, b;c", ["x|y", "z"], "crane (bird, tall)"]
    in_python, in_a_file = parse_classes(names), parse_classes(names, IN_A_FILE)
    assert in_python.names == in_a_file.names == ("TV | Big_Screen|tv", "a, b;c", "x|y|z", "crane (bird, tall)")
    assert in_python.all_wordings == (("tv", "big screen"), ("a, b;c",), ("x|y", "z"), ("crane (bird, tall)",))
    assert in_a_file.all_wordings == (("tv", "big screen"), ("a", "b", "c"), ("x|y", "z"), ("crane (bird, tall)",))


def test_a_runs_own_names_stay_whole():
    classes = parse_classes(["A|b", "c, d", "e, f"], IN_A_FILE, known=ClassList.of(["a|b", "c, d"]))
    assert classes.all_wordings == (("a|b",), ("c, d",), ("e", "f"))


@pytest.mark.parametrize("step", [1, -1])
def test_a_shared_wording_goes_where_it_comes_earliest(step, caplog):
    classes = parse_classes(["blind|screen", "screen|panel", "tv|telly", "tv"][::step])
    assert classes.all_wordings[::step] == (("blind",), ("screen", "panel"), ("telly",), ("tv",))
    assert "'screen' for 'screen|panel'" in caplog.text


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["cat|"], "empty wording"),
        ([["cat", " "]], "empty wording"),
        (["cat", []], "Class 2"),
        ([["cat", 3]], "Class 1"),
        (["cat", 3], "Class name 2"),
        (["a|b", ["a", "b"]], "Duplicate"),
        (["a", "b", "a|b"], "belongs to another class"),
    ],
)
def test_bad_wordings_are_named(names, message):
    with pytest.raises(ZegotError, match=message):
        parse_classes(names)


def test_ade20ks_own_file_is_a_class_file(samples):
    classes = parse_classes(read_class_names(samples / "exports" / "ade20k" / "objectInfo150.txt"), IN_A_FILE)
    assert len(classes) == 150
    assert (classes.names[1], classes.all_wordings[1]) == ("building, edifice", ("building", "edifice"))
    assert classes.all_wordings[45] == ("counter",)


def test_the_background_gives_up_what_another_class_names():
    def background(*names):
        classes = with_ready_background(parse_classes(names))
        assert classes.names == names
        return set(classes.all_wordings[-1])

    full = background("cat", "_Background_")
    assert {"sky", "wall", "grass", "floor"} < full
    assert full - background("Trees", "brick wall", "cat|sea", "background") == {
        "tree",
        "bush",
        "wall",
        "water",
        "sea",
        "river",
    }
    assert background("cat", "background|lawn") == {"background", "lawn"}
    assert background("cat", "dog") == {"dog"}
