"""The user's own data: every encoding of a mask, and every usual slip."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from matplotlib.backends.backend_agg import RendererAgg
from PIL import Image, ImageOps

from tests import helpers
from tests.annotations.exports import TODAY
from zegot_jax import ZegotError
from zegot_jax.data import builders
from zegot_jax.data.prepared import prepare
from zegot_jax.datasets.settings import DataSettings

MASK = helpers.blocks(np.random.default_rng(1), [0, 1, 2, 3, 4, 255], 40, 56).astype(np.uint8)
LABELS = np.where(MASK == 255, -1, MASK.astype(int))
COLOURS = np.array([[0, 0, 0], [128, 0, 0], [0, 128, 0], [128, 128, 128], [1, 2, 3], [224, 224, 192]], np.uint8)


@pytest.fixture
def root(tmp_path):
    return helpers.write_data_set(tmp_path / "data", counts=(1, 1))


def prepared(root, **changes):
    return prepare(DataSettings("custom", str(root), str(root.parent / "tfds"), **changes))


def set_masks(root, image):
    for split in ("train", "val"):
        (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(root / "masks" / split / "0.png")


def with_palette(mask):
    image = Image.fromarray(mask)
    image.putpalette(helpers.noise(1, 256).tobytes())
    return image


@pytest.mark.parametrize(
    "image",
    [MASK, with_palette(MASK), MASK.astype(np.uint16), np.dstack([MASK] * 3), Image.fromarray(MASK).convert("LA")],
)
def test_every_encoding_gives_the_same_indices(root, image):
    set_masks(root, image)
    data = prepared(root)
    np.testing.assert_array_equal(data.splits["val"][0].labels, LABELS)
    assert data.pixels["val"] == [(value == LABELS).sum() for value in range(-1, 5)]


def test_colour_masks_go_through_the_palette(root):
    set_masks(root, COLOURS[LABELS])
    with pytest.raises(ZegotError, match="needs a palette"):
        prepared(root)
    (root / "palette.txt").write_text("0 0 0\n#800000\n0,128,0\n128 128 128\n(1, 2, 3)\n224 224 192")
    np.testing.assert_array_equal(prepared(root).splits["val"][0].labels, LABELS)
    set_masks(root, COLOURS[np.where(LABELS == 3, 3, 0)])
    assert np.unique(prepared(root).splits["val"][0].labels).tolist() == [0, 3]
    set_masks(root, np.where(LABELS[..., None] == 1, np.uint8([7, 8, 9]), COLOURS[LABELS]))
    with pytest.raises(ZegotError, match=r"0.png has the colour \(7, 8, 9\), which is not in the palette"):
        prepared(root)


def test_binary_masks_get_advice_that_works(root):
    (root / "classes.txt").write_text("ground\ncrack")
    set_masks(root, np.uint8(255) * (MASK == 1))
    with pytest.raises(ZegotError, match=r'255 means void.*mask_values="0, 255"'):
        prepared(root)
    np.testing.assert_array_equal(prepared(root, mask_values=(0, 255)).splits["val"][0].labels, MASK == 1)
    np.testing.assert_array_equal(prepared(root, void_value=255).splits["val"][0].labels, -1 * (MASK == 1))


def test_another_void_value(root):
    set_masks(root, (LABELS + 1).astype(np.uint8))
    data = prepared(root, void_value=0, mask_values=(1, 2, 3, 4, 5))
    np.testing.assert_array_equal(data.splits["val"][0].labels, LABELS)


def test_over_255_classes(root):
    (root / "classes.txt").write_text("\n".join(f"class {k}" for k in range(300)))
    labels = helpers.blocks(np.random.default_rng(0), [0, 254, 255, 299, -1], 40, 56)
    set_masks(root, labels.astype(np.uint16))
    np.testing.assert_array_equal(prepared(root).splits["val"][0].labels, labels)


def test_all_bad_files_are_reported_at_once_and_nothing_is_left(tmp_path):
    root = helpers.write_data_set(tmp_path / "data")
    Image.fromarray(np.full((41, 53), 91, np.uint8)).save(root / "masks/train/1.png")
    Image.fromarray(MASK[:9]).save(root / "masks/train/2.png")
    (root / "masks/train/3.png").rename(root / "masks/train/stray.png")
    (root / "images/val/4.png").write_bytes(b"")
    shutil.copy(root / "images/val/0.png", root / "images/val/0.jpg")
    with pytest.raises(ZegotError) as caught:
        prepared(root)
    expected = ["1.png holds the value 91", "2.png is 56 × 9, but", "3.png has no mask", "stray.png has no photo"]
    for part in [*expected, "4.png is empty", "0.png have the same name", "6 bad file(s)"]:
        assert part in str(caught.value)
    assert not list(tmp_path.glob("tfds/**/dataset_info.json"))


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_rotated_photo_is_aligned_with_its_mask_or_refused(root, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    photo = Image.fromarray(np.dstack([MASK] * 3))  # each pixel shows its own label
    photo.save(root / "images/val/0.png", exif=exif)
    with Image.open(root / "images/val/0.png") as stored:
        upright = np.asarray(ImageOps.exif_transpose(stored))[..., 0]
    for drawn_on, mask in (("stored", MASK), ("upright", upright)):
        Image.fromarray(mask).save(root / "masks/val/0.png")
        if upright.shape == MASK.shape:
            with pytest.raises(ZegotError, match=r"EXIF rotation.*mask_orientation"):
                prepared(root)
        example = prepared(root, mask_orientation=drawn_on if upright.shape == MASK.shape else "auto").splits["val"][0]
        np.testing.assert_array_equal(np.asarray(example.photo)[..., 0], upright)
        np.testing.assert_array_equal(example.labels.astype(np.uint8), upright)


def test_changed_raw_data_is_prepared_again_and_unchanged_data_is_not(root, caplog, monkeypatch):
    first = prepared(root)
    set_masks(root, MASK)
    second = prepared(root)
    assert second.folder != first.folder
    assert "raw data has changed" in caplog.text
    np.testing.assert_array_equal(second.splits["val"][0].labels, LABELS)
    monkeypatch.delattr(builders, "build")
    assert prepared(root, unseen=("sky",)).folder == second.folder
    shutil.rmtree(root)
    assert prepared(root).folder == second.folder
    assert "is gone" in caplog.text


@pytest.mark.slow
def test_a_killed_build_does_not_look_finished(tmp_path):
    root = helpers.write_data_set(tmp_path / "data")
    die_in_val = (
        "import os; from zegot_jax.data import builders; check = builders.check_pair\n"
        "builders.check_pair = lambda s, *a: os.kill(os.getpid(), 9) if 'val/4' in str(s.photo) else check(s, *a)"
    )
    arguments = helpers.flags({"data.root": root, "data.tfds_dir": tmp_path / "tfds"})
    helpers.finish(helpers.launch("prepare-data", "--config", "custom", *arguments, before=die_in_val), -9)
    assert list(tmp_path.glob("tfds/*/*/incomplete*"))
    assert not list(tmp_path.glob("tfds/*/*/1.0.0"))
    again = prepared(root, shape_order="auto", reader_revision=6)  # as the command reads it
    assert {name: len(split) for name, split in again.splits.items()} == {"train": 6, "val": 5}
    assert not list(tmp_path.glob("tfds/*/*/incomplete*"))


def test_what_the_first_release_prepared_is_prepared_again_from_its_raw_files(root, caplog):
    home = prepared(root).folder.parent
    (first_release,) = helpers.ROOT.glob("tests/fixtures/v1/prepared/*/*")
    shutil.rmtree(home)
    shutil.copytree(first_release, home.with_name(home.name[:-12] + "0" * 12))
    away = root.rename(root.with_name("away"))
    assert prepared(root).classes.names[0] == "t-shirt"
    assert "Restore the raw files" in caplog.text
    away.rename(root)
    assert list(prepared(root).classes.names) == helpers.CLASSES
    assert "misread some class files, palettes and masks, so it is prepared again" in caplog.text


def test_a_copy_by_the_rules_of_0_2_serves_its_runs_and_stands_in_for_lost_raw_files(root, caplog):
    old = prepared(root).folder
    away = root.rename(root.with_name("away"))
    assert prepared(root, **TODAY).folder == old
    assert "by the rules of release 0.2.0" in caplog.text
    with pytest.raises(ZegotError, match="No custom data"):
        prepared(root, rename=("sky=air",), **TODAY)
    away.rename(root)
    new = prepared(root, **TODAY).folder
    shutil.rmtree(root)
    assert (prepared(root).folder, prepared(root, **TODAY).folder) == (old, new)
    assert new != old


def test_a_photo_in_both_splits_is_named_on_every_use(root, caplog):
    prepared(root)
    assert "also in train" not in caplog.text
    (root / "images/val/0.png").unlink()
    Image.open(root / "images/train/0.png").save(root / "images/val/0.bmp")
    prepared(root)
    prepared(root)
    assert caplog.text.count("1 val photo(s) are also in train") == 2


def test_the_benchmarks_refuse_keys_that_they_would_ignore():
    with pytest.raises(ZegotError, match="no effect on the demo data"):
        prepare(DataSettings("demo", rename=("bag=sack",)))


def test_chosen_bands_are_what_training_sees(root):
    photo = helpers.noise(40, 56)
    (root / "images/val/0.png").unlink()
    bands = np.dstack([photo[..., ::-1], MASK, MASK])
    tifffile.imwrite(root / "images/val/0.tif", bands, photometric="minisblack", planarconfig="contig")
    with pytest.raises(ZegotError, match=r"0.tif has 5 bands.*data.bands"):
        prepared(root)
    np.testing.assert_array_equal(prepared(root, bands=(3, 2, 1)).splits["val"][0].photo, photo)
    np.testing.assert_array_equal(prepared(root, bands=(1, 2, 3)).splits["val"][0].photo, photo[..., ::-1])


def test_classes_whose_scores_mean_nothing_are_named_on_every_use(root, caplog):
    prepared(root)
    assert "pixel" not in caplog.text
    set_masks(root, MASK % 3)
    prepared(root)
    caplog.clear()
    prepared(root, unseen=("road",))
    assert "No training pixel has the seen class(es) 'tree'." in caplog.text
    assert "No val pixel has the class(es) 'tree', 'road'" in caplog.text
    assert "hIoU means nothing" in caplog.text
    (root / "classes.txt").write_text("crack")
    prepared(root, mask_values=("0-2",))
    assert "'crack' is the only class" in caplog.text


def test_the_sheet_and_the_table_show_names_as_typed(root, zegot, monkeypatch):
    names = ["_background_", r"$\frac$ 5", "100%s {0}", "<b>é</b>", "=1+1"]
    (root / "classes.txt").write_text(json.dumps(names))
    drawn, draw = [], RendererAgg.draw_text

    def record(self, gc, x, y, text, font, angle, ismath=False, mtext=None):
        drawn.append((text, ismath))
        draw(self, gc, x, y, text, font, angle, ismath, mtext)

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    sheet = root.parent / "look.png"
    status, output = zegot("prepare-data", "--config", "custom", f"--config.data.root={root}", "--sheet", sheet)
    assert status == 0
    assert "folders of photos and masks" in output
    assert all(name in output and (name, False) in drawn for name in names)
    assert Image.open(sheet).width > 1000
