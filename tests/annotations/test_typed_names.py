"""Class lists as people type and paste them."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests import helpers
from tests.annotations import exports
from zegot_jax import ZegotError
from zegot_jax.annotations.typed_names import split_class_list
from zegot_jax.annotations.wordings import parse_classes
from zegot_jax.classes import ClassList
from zegot_jax.data.undrawn import with_unseen
from zegot_jax.datasets.settings import DataSettings
from zegot_jax.images.photos import read_photo


def names_in(text):
    return list(parse_classes(split_class_list(text)).names)


@pytest.mark.parametrize(
    "text",
    [
        "coat, bag, background",
        "coat, bag, background.",
        "coat，bag，background",
        "coat、bag、background。",
        "coat\r\nbag\r\nbackground\r\n",
        "['coat', 'bag', 'background']",
        '["coat", "bag", ["background"]]',
        "('coat', 'bag', 'background')",
        "'coat', 'bag', 'background'",
    ],
)
def test_a_list_that_can_only_mean_one_thing_is_read(text, caplog):
    assert (names_in(text), caplog.text) == (["coat", "bag", "background"], "")


@pytest.mark.parametrize(
    "text",
    [
        "coat. bag. background.",
        "coat . bag . background .",
        "coat。bag。background",
        "coat; bag; background",
        "coat/bag/background",
        "[coat, bag, background]",
        "(coat, bag, background)",
        "{0: 'coat', 1: 'bag'}",
        "“coat”, “bag”",
        "classes = ['coat', 'bag']",
    ],
)
def test_any_other_list_is_refused(text):
    with pytest.raises(ZegotError, match=r"single class|quotes or brackets"):
        names_in(text)


def test_punctuation_within_a_name_stays(caplog):
    names = ["St. Bernard", "crane (bird, tall)", "t-shirt/top", "men's shoe", '"exit" sign', "β cell", "tv|monitor"]
    assert (names_in(", ".join(names)), caplog.text) == (names, "")


@pytest.mark.parametrize(
    ("names", "notice"),
    [
        (["外套", "пальто", "bag"], "may not understand '外套', 'пальто'."),
        (
            ["invalid_class_id", "LABEL_1", "7", "label maker", "class room"],
            "pixels: 'invalid_class_id', 'LABEL_1', '7'.",
        ),
        (["coat, bag, background"], "is a single class"),
    ],
)
def test_doubtful_names_get_a_warning_unless_the_run_has_learnt_them(names, notice, caplog):
    parse_classes(names, known=ClassList.of(names))
    assert caplog.text == ""
    parse_classes(names)
    assert notice in caplog.text


def test_an_export_with_names_in_another_script_gets_a_warning(tmp_path):
    files = {"images/a.png": exports.PHOTO, "masks/a.png": exports.MASK, "classes.txt": "background\n外套"}
    assert "not in English" in exports.warned(exports.put_all(tmp_path, files))
    assert "not in English" not in exports.warned(tmp_path, rename=("外套=coat",))


def test_new_classes_in_the_config_are_checked_too(caplog):
    settings = DataSettings("custom", unseen=("zebra，斑马",), **exports.TODAY)
    with_unseen(ClassList.of(["background", "cat"]), None, settings)
    assert "is a single class" in caplog.text


def test_a_photo_in_bfloat16_is_read():
    photo = helpers.noise(6, 10)
    np.testing.assert_array_equal(read_photo(jnp.asarray(photo, jnp.bfloat16)), photo)
    np.testing.assert_allclose(read_photo(jnp.asarray(photo / 255, jnp.bfloat16)), photo, atol=1)
