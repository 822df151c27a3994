import pytest

from zegot_jax import ZegotError
from zegot_jax.classes import HIDDEN, VOID, ClassList, training_view
from zegot_jax.text_files import read_list

PLAIN = "cat\ncafé table\n7 up\n"


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        "\n  cat \n\n\tcafé table\u00a0\n7 up".encode(),
        "1: cat\n2: café table\n3: 7 up\n".encode(),
        "0. cat\n1. café table\n2. 7 up\n".encode(),
    ],
)
def test_every_way_of_saving_gives_the_same_list(tmp_path, content):
    (tmp_path / "list.txt").write_bytes(content)
    assert read_list(tmp_path / "list.txt") == ["cat", "café table", "7 up"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("cp1252"), "line 2.*UTF-8"),
        (b"\n \n", "is empty"),
        (b"1: a\n3: b", "out of sequence at '3: b'"),
        (b"cat\ndo\0g", "line 2, has a control character"),  # an even length, so it would pass as UTF-16
        (b"\x1b[32mcat\x1b[0m\n", "line 1, has a control character"),
    ],
)
def test_an_unclear_list_is_refused(tmp_path, content, message):
    (tmp_path / "list.txt").write_bytes(content)
    with pytest.raises(ZegotError, match=message):
        read_list(tmp_path / "list.txt")


def test_names_are_kept_as_typed_and_read_in_plain_words():
    classes = ClassList.of(["Potted_Plant", "Crème", "$5 bill"], unseen=["potted plant"])
    assert classes.names == ("Potted_Plant", "Crème", "$5 bill")
    assert classes.texts == ("potted plant", "crème", "$5 bill")
    assert classes.unseen == ("Potted_Plant",)


@pytest.mark.parametrize(
    ("names", "unseen", "message"),
    [
        (["hot dog", "Hot_Dog"], [], "'Hot_Dog' repeats 'hot dog'"),
        (["cat", " "], [], "Class name 2"),
        ([], [], "0 names"),
        (["cat", "sheep"], ["shep"], "'shep' is not in the class list.*Did you mean 'sheep'"),
        (["cat"], ["cat"], "Every class is unseen"),
    ],
)
def test_bad_class_lists_are_named(names, unseen, message):
    with pytest.raises(ZegotError, match=message):
        ClassList.of(names, unseen)


@pytest.mark.parametrize(
    ("setting", "names", "unseen", "labels"),
    [
        ("transductive", "abc", ("b",), [0, HIDDEN, 2]),
        ("inductive", "ac", (), [0, VOID, 1]),
        ("supervised", "abc", (), [0, 1, 2]),
    ],
)
def test_what_each_setting_shows_to_training(setting, names, unseen, labels):
    classes, relabel = training_view(ClassList.of("abc", "b"), setting)
    assert (classes.names, classes.unseen, relabel.tolist()) == (tuple(names), unseen, labels)
