"""Exports that look right and would teach the wrong thing. Each message's advice is followed."""

import base64
import io
import shutil

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from PIL import Image

from tests import helpers
from tests.annotations.exports import (
    CAT,
    MASK,
    PAINTED,
    PHOTO,
    coco,
    found,
    labelme,
    listing_of,
    put_all,
    read,
    warned,
    yolo_line,
)
from tests.annotations.test_advice import advised, masks, message_of
from zegot_jax import ZegotError
from zegot_jax.data.prepared import prepare
from zegot_jax.data.unlabelled import UnlabelledPhotos
from zegot_jax.images.photos import USUAL, Rendering, read_photo, with_measured_range
from zegot_jax.images.tones import warn_once
from zegot_jax.runs.configs.settings import data_settings

DISC = np.hypot(*np.ogrid[-20:20, -24:24]) < 14


def prepared(root, **changes):
    changes = {f"data.{key}": value for key, value in {"root": str(root), **changes}.items()}
    return prepare(data_settings(helpers.configured("photos", changes)))


def pairs(root, classes, *labels, photos=None):
    files = {"classes.txt": classes}
    for id_, mask in enumerate(labels):
        photo = photos[id_] if photos else helpers.noise(*mask.shape, id_)
        files |= {f"images/val/{id_}.png": photo, f"masks/val/{id_}.png": np.uint8(mask)}
    return put_all(root, files)


def test_a_class_called_unlabeled_is_void_unless_it_is_kept(tmp_path):
    labels, warnings = read(put_all(tmp_path, masks(np.uint8(PAINTED), classes="Unlabeled\ncat\ndog")))
    np.testing.assert_array_equal(labels["val"]["a"], PAINTED - 1)
    for flag, name in zip(advised(warnings), ("Unlabeled", "background"), strict=True):
        assert listing_of(tmp_path, **flag).classes.names == (name, "cat", "dog")
        np.testing.assert_array_equal(found(tmp_path, **flag)["val"]["a"], PAINTED)
    np.testing.assert_array_equal(found(tmp_path, reader_revision=4)["val"]["a"], PAINTED)
    np.testing.assert_array_equal(found(put_all(tmp_path, masks(MASK, classes="unlabeled\ncrack")))["val"]["a"], MASK)


def test_it_stays_a_class_where_it_may_be_the_rest_of_the_scene(tmp_path):
    labels, warnings = read(put_all(tmp_path, masks(np.uint8(PAINTED), classes="land\nwater\nUnlabeled")))
    np.testing.assert_array_equal(labels["val"]["a"], PAINTED)
    np.testing.assert_array_equal(found(tmp_path, **advised(warnings)[0])["val"]["a"], np.array([0, 1, -1])[PAINTED])


def test_a_shape_called_ignore_is_void(tmp_path):
    put_all(
        tmp_path,
        {"a.jpg": PHOTO, "val.json": coco(categories=[{"id": 90, "name": "ignore"}, {"id": 3, "name": "cat"}])},
    )
    np.testing.assert_array_equal(found(tmp_path)["val"]["a"], np.where(PAINTED == 2, -1, PAINTED))


@pytest.mark.parametrize("zoom", [0.7, 3])
def test_masks_that_were_resized_smoothly(tmp_path, zoom):
    image, size = Image.fromarray(np.uint8(DISC * 3)), (round(48 * zoom), round(40 * zoom))
    smooth, sharp = (np.asarray(image.resize(size, way)) for way in (Image.BILINEAR, Image.NEAREST))
    warnings = warned(pairs(tmp_path, "background\nshirt\ncoat\nbag", smooth, smooth))
    assert "'shirt', 'coat' occur only as thin rims" in warnings
    labels, warnings = read(tmp_path, **advised(warnings)[0])
    np.testing.assert_array_equal(labels["val"]["0"], np.array([0, -1, -1, 1])[smooth])
    assert "rims" not in warnings + warned(pairs(tmp_path, "background\nshirt\ncoat\nbag", sharp, sharp))


def test_soft_edges_get_one_error_with_a_setting_that_works(tmp_path):
    soft = scipy.ndimage.gaussian_filter(DISC * 255.0, 1).round()
    message = message_of(pairs(tmp_path, "background\nbag", soft, soft[::-1], soft * 0))
    assert (message.count(".png"), "2 mask(s) have soft edges" in message) == (1, True)
    np.testing.assert_array_equal(found(tmp_path, **advised(message)[0])["val"]["0"], soft > 127)
    objects = helpers.blocks(np.random.default_rng(0), [*range(20), 255], 40, 48)
    assert "soft edges" not in message_of(pairs(tmp_path, "background\nbag", objects, objects, objects))


@pytest.mark.parametrize("place", [np.s_[9:11, 9:11], np.s_[9:11], np.s_[:, 9:11]])
def test_objects_that_a_crop_would_lose_are_warned_of_before_training(tmp_path, caplog, place):
    mask = np.zeros((160, 200))
    mask[place] = 1
    prepared(pairs(tmp_path, "background\npit", mask), crop_size=32)
    assert "Objects of 'pit' are so small" in caplog.text
    assert "2.0 pixels across become 0.8" in caplog.text  # at the guide's size
    (flag,) = advised(caplog.text)
    caplog.clear()
    prepared(tmp_path, crop_size=32, **flag)
    prepared(tmp_path, crop_size=160)
    assert (flag, "so small" in caplog.text) == ({"photo_scale": 1}, False)


@pytest.mark.parametrize("layout", ["masks/a-{}.png", "masks/{}/a.png", "masks/a/{}_mask.png"])
def test_a_mask_for_each_class(tmp_path, layout):
    files = {layout.format(name): np.uint8(k == PAINTED) * 255 for k, name in ((1, "cat"), (2, "big_dog"))}
    put_all(tmp_path, files | {"images/a.png": PHOTO, "classes.txt": "background\ncat\nbig dog"})
    assert "a mask for each class" in message_of(tmp_path)
    assert "1 for 'cat', 2 for 'big dog'" in message_of(tmp_path)
    shutil.rmtree(tmp_path / "masks")
    np.testing.assert_array_equal(found(put_all(tmp_path, {"masks/a.png": np.uint8(PAINTED)}))["train"]["a"], PAINTED)


def test_masks_with_their_photos_names_beside_them(tmp_path):
    put_all(tmp_path, {"a.jpg": PHOTO, "a.png": MASK, "classes.txt": "ground\ncrack"})
    assert "move the photos into a folder `images`, and the masks into `masks`" in message_of(tmp_path)
    for name, folder in (("a.jpg", "images"), ("a.png", "masks")):
        (tmp_path / folder).mkdir()
        shutil.move(tmp_path / name, tmp_path / folder)
    np.testing.assert_array_equal(found(tmp_path)["train"]["a"], MASK)


def write_pages(path, *pages):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tifffile.TiffWriter(path) as tiff:
        for page in pages:
            tiff.write(page, metadata=None)
    return path


def test_stacks_are_refused_and_pyramids_are_not(tmp_path):
    photo = helpers.noise(32, 48)
    tifffile.imwrite(tmp_path / "rgb.tif", np.stack([photo] * 3), photometric="rgb")
    tifffile.imwrite(tmp_path / "slices.tif", np.moveaxis(photo, -1, 0), imagej=True, metadata={"axes": "ZYX"})
    for path in (
        write_pages(tmp_path / "a.tif", photo, photo, photo[:24]),
        tmp_path / "rgb.tif",
        tmp_path / "slices.tif",
    ):
        with pytest.raises(ZegotError, match=r"a stack of 3 pages\. Split"):
            read_photo(path)
    np.testing.assert_array_equal(read_photo(tmp_path / "slices.tif", Rendering(bands=(1, 2, 3))), photo)
    pyramid = write_pages(tmp_path / "b.tif", photo, photo[::2, ::2], photo[::4, ::4], photo[:5, :5])
    np.testing.assert_array_equal(read_photo(pyramid), photo)


@pytest.mark.parametrize("stacked", ["images", "masks"])
def test_a_stack_in_an_export(tmp_path, stacked, caplog):
    for kind, page in (("images", PHOTO), ("masks", MASK)):
        write_pages(tmp_path / kind / "val/a.tif", *[page] * (1 + (kind == stacked)))
    assert f"{stacked}/val/a.tif is a stack of 2 pages" in message_of(put_all(tmp_path, {"classes.txt": "a\nb"}))
    np.testing.assert_array_equal(found(tmp_path, reader_revision=4)["val"]["a"], MASK)
    assert "a.tif holds 2 pictures" in caplog.text


def test_extra_photos_are_checked_for_near_copies_and_stacks_before_training(tmp_path, caplog):
    files = {"images/train/a.png": helpers.noise(40, 48, 7), "masks/train/a.png": np.uint8(DISC)}
    extra = put_all(tmp_path / "extra", {"a.png": helpers.noise(40, 48, 8), "b.png": helpers.noise(40, 48, 0) // 2})
    data = prepared(put_all(pairs(tmp_path / "data", "background\nbag", DISC), files), extra_photos=str(extra))
    UnlabelledPhotos.of(data).check(data)
    assert ("1 extra photo(s) are also in the val split" in caplog.text, "b.png" in caplog.text) == (True, True)
    write_pages(extra / "c.tif", *[helpers.noise(40, 48, 9)] * 2)
    with pytest.raises(ZegotError, match="a stack of 2 pages"):
        UnlabelledPhotos.of(data).check(data)


def test_an_animation_is_its_first_frame_with_a_warning(tmp_path, caplog):
    first, second = (Image.new("L", (4, 4), grey) for grey in (9, 200))
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    assert (np.max(read_photo(tmp_path / "a.gif")), "holds 2 pictures" in caplog.text) == (9, True)


def test_thermal_photos_share_one_range_in_training_and_in_prediction(tmp_path):
    rng = np.random.default_rng(0)
    photos = [np.uint16(rng.integers(low, low + 200, DISC.shape)) for low in (29_300, 29_500)]
    data = prepared(pairs(tmp_path, "background\nbag", DISC, DISC, photos=photos))
    low, high = data.settings.value_range
    np.testing.assert_allclose((low, high), np.percentile(photos, [2, 98]), atol=3)
    rendering = with_measured_range(USUAL, sorted(tmp_path.glob("images/val/*")))
    for id_, photo, _ in map(data.splits["val"].__getitem__, (0, 1)):
        expected = np.interp(photos[int(id_)], (low, high), (0, 255))
        np.testing.assert_allclose(np.asarray(photo)[..., 0], expected, atol=0.51)
        np.testing.assert_array_equal(read_photo(tmp_path / f"images/val/{id_}.png", rendering), photo)
    assert np.ptp(prepared(tmp_path, reader_revision=4).splits["val"][0].photo) <= 1


def test_one_flat_photo_gives_no_range_to_the_others(tmp_path, caplog):
    photos = [np.uint16(DISC * span + 20_000) for span in (300, 30_000, 40_000)]
    assert prepared(pairs(tmp_path, "background\nbag", DISC, DISC, DISC, photos=photos)).settings.value_range == ()
    assert with_measured_range(USUAL, tmp_path.glob("images/val/*")) == USUAL
    warn_once.cache_clear()
    read_photo(tmp_path / "images/val/0.png")
    assert "is nearly flat" in caplog.text


def test_label_studios_yolo_ids_are_those_of_its_notes(tmp_path):
    notes = {
        "categories": [{"id": 1, "name": "cat"}, {"id": 0, "name": "dog"}],
        "info": {"contributor": "Label Studio"},
    }
    files = {"images/val/a.jpg": PHOTO, "labels/val/a.txt": yolo_line(1, CAT), "classes.txt": "cat\ndog"}
    put_all(tmp_path, files | {"notes.json": notes})

    def name_of_the_cat(**settings):
        return listing_of(tmp_path, **settings).classes.names[found(tmp_path, **settings)["val"]["a"][2, 2]]

    assert (name_of_the_cat(), name_of_the_cat(reader_revision=4)) == ("cat", "dog")
    assert "has other names than" in message_of(put_all(tmp_path, {"classes.txt": "kitten\ndog"}))


def test_a_box_beside_its_own_outline_is_no_object(tmp_path):
    content = coco()
    content["annotations"][0]["bbox"] = [1, 1, 6, 4]
    content["annotations"] += [one | {"segmentation": []} for one in content["annotations"]]
    labels, warnings = read(put_all(tmp_path, {"a.jpg": PHOTO, "val.json": content}))
    np.testing.assert_array_equal(labels["val"]["a"], PAINTED)
    assert "box" not in warnings
    assert "reader_revision=6" in warned(tmp_path, reader_revision=4)


def test_shapes_are_painted_as_labelme_7_paints_them(tmp_path):
    """The counts are those of `shapes_to_label` in labelme 7.9.1, and of 6.3.1 for the older revision."""
    Image.new("L", (3, 2), 255).save(patch := io.BytesIO(), "PNG")
    shapes = [
        ("cat", "mask", [[1.6, 2.7], [3.6, 3.7]], {"mask": base64.b64encode(patch.getvalue()).decode()}),
        ("dog", "linestrip", [[10, 30], [24, 12], [38, 30]], {}),
    ]
    put_all(tmp_path, {"val/a.jpg": np.uint8(DISC), "val/a.json": labelme(*shapes, imageHeight=40, imageWidth=48)})
    now, before = (found(tmp_path, reader_revision=revision)["val"]["a"] for revision in (5, 4))
    assert [(np.argwhere(one == 1)[0].tolist(), (one == 2).sum()) for one in (now, before)] == [
        ([3, 2], 438),
        ([2, 1], 415),
    ]


def test_the_sample_of_tiny_things_is_warned_of_at_the_guides_size_too(zegot, samples, caplog):
    assert (
        zegot("prepare-data", "--config", "photos", f"--config.data.root={samples / 'cases-0.4/tiny-things'}")[0] == 0
    )
    assert "4.0 pixels across become 1.1" in caplog.text  # 4 × 448 / 1,600
