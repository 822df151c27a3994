"""The val split that we make."""

import numpy as np
import pytest
from PIL import Image

from tests import helpers
from tests.annotations.exports import listing_of, put_all, warned
from tests.annotations.test_misleading import prepared
from tests.images.test_near_copies import eye
from zegot_jax.annotations.splits import chosen_for_val
from zegot_jax.annotations.writing import WRITERS
from zegot_jax.images.photos import USUAL

MASK = np.uint8(np.indices((32, 32))[0] > 15)


def frame(clip, number=0):
    scene = Image.fromarray(helpers.noise(5, 5, clip)).resize((64, 32), Image.Resampling.BICUBIC)
    return np.asarray(scene.transform((32, 32), Image.Transform.AFFINE, (1, 0, number / 4, 0, 1, 0), Image.BILINEAR))


def add(root, photos):
    files = {"classes.txt": "ground\ncrack"}
    for name, photo in photos.items():
        files |= {f"images/{name}.png": photo, f"masks/{name}.png": np.resize(MASK, photo.shape[:2])}
    return put_all(root, files)


def val_of(root, **settings):
    return {sample.id for sample in listing_of(root, **settings).splits.get("val", ())}


def stored_val(root):
    return {identity.id for identity in prepared(root).identities("val")}


@pytest.mark.parametrize("seed", range(6))
def test_each_clip_stays_on_one_side_though_its_ends_differ(tmp_path, seed):
    add(tmp_path, {f"{clip}_{n:02}": frame(4 * seed + clip, n) for clip in range(4) for n in range(0, 32, 2)})
    val = val_of(tmp_path)
    assert len(val) == 16 * len({id_[0] for id_ in val}) in (16, 32)


def test_near_copies_in_the_users_split_are_named(tmp_path):
    add(tmp_path, {"train/a": frame(0), "train/b": frame(1), "val/c": frame(1, 1), "val/d": frame(2)})
    assert "1 val photo(s) are near copies of train photos, which flatters the score: c (like b)." in warned(tmp_path)
    for kind in ("images", "masks"):
        (tmp_path / kind / "val/c.png").rename(tmp_path / kind / "train/c.png")
    assert not warned(tmp_path)


def test_a_single_scene_is_divided_with_a_warning(tmp_path):
    assert "near copies of train photos" in warned(add(tmp_path, {n: frame(0, n) for n in range(20)}))


def test_a_single_scene_is_divided_by_its_pixels_and_by_its_names_for_a_stored_run(tmp_path):
    root = add(tmp_path / "round1", {n: frame(0, n) for n in range(20)})
    add(tmp_path / "round2", {"more": frame(0, 21)})
    assert val_of(root) == {id_[7:] for id_ in val_of(tmp_path) if id_ < "round2"}
    names = list(map(str, range(20)))
    assert val_of(root, reader_revision=5) == set(np.compress(chosen_for_val(names, 0.2), names))


def test_different_pictures_in_one_frame_get_their_share_of_val(tmp_path):
    """Revision 5 takes them for one clip, and can only set the odd photos aside."""
    add(tmp_path, {n: eye(n) for n in range(18)} | {f"odd{n}": frame(n) for n in range(2)})
    assert len(val_of(tmp_path, reader_revision=5)) <= 2 < len(val_of(tmp_path)) < 8
    assert "near copies" not in warned(tmp_path)


def test_the_share_and_roboflows_copies(tmp_path):
    add(tmp_path, {f"{n // 2}_jpg.rf.{n:x}": helpers.noise(32, 32, n) for n in range(200)})
    for share in (0.2, 0.5):
        val = val_of(tmp_path, val_share=share)
        assert len(val) == 2 * len({id_.partition("_")[0] for id_ in val}) == pytest.approx(200 * share, abs=24)


@pytest.mark.parametrize("seed", range(8))
def test_a_round_moves_no_old_photo_on_any_machine(tmp_path, seed):
    """Nothing is remembered here. The first round is a handful, and the second has near copies of it."""
    first = val_of(add(tmp_path / "round1", {n: frame(10 * seed + n) for n in range(3)}))
    add(tmp_path / "round2", {n: frame(10 * seed + n, 1) for n in range(10)})
    val = val_of(tmp_path)
    assert (
        first == {id_[7:] for id_ in val if id_ < "round2"} == {id_[7:] for id_ in val if "round2" < id_ < "round2/3"}
    )
    assert first


def test_nor_do_new_photos_in_the_same_folder_whose_names_come_first(tmp_path):
    before = stored_val(add(tmp_path, {f"old{n}": frame(50 + n) for n in range(8)}))
    add(tmp_path, {f"new{n}": frame(50 + n, 1) for n in range(12)})
    assert {id_ for id_ in val_of(tmp_path) if "old" in id_} != before  # were nothing remembered
    after = stored_val(tmp_path)
    assert {id_ for id_ in after if int(id_[3:]) < 8} == before | {id_.replace("old", "new") for id_ in before}
    for id_ in after:
        for kind in ("images", "masks"):
            (tmp_path / kind / f"{id_}.png").unlink()
    assert stored_val(tmp_path)


def test_a_predicted_yolo_round_keeps_clips_together_and_the_first_round_as_it_was(tmp_path):
    before = val_of(add(tmp_path / "data/round1", {n: frame(n) for n in range(8)}))
    photos = put_all(tmp_path / "new", {f"{clip}_{n}.png": frame(10 + clip, n) for clip in range(3) for n in range(6)})
    writer = WRITERS["yolo"](
        tmp_path / "data/round2", {p: p.relative_to(photos).with_suffix("") for p in photos.iterdir()}
    )
    for photo in photos.iterdir():
        writer.write(photo, USUAL, MASK.astype(int), ["ground", "crack"])
    writer.close()
    assert {id_[7:] for id_ in val_of(tmp_path / "data") if id_ < "round2"} == before
    assert sum(map(len, listing_of(tmp_path / "data").splits.values())) == 26
    assert "near copies of train" not in warned(tmp_path / "data")


def test_a_round_after_the_users_own_split_is_all_for_training(tmp_path):
    add(tmp_path / "round1", {"train/a": frame(0), "val/b": frame(1)})
    add(tmp_path / "round2", {n: frame(n) for n in range(2, 20)})
    assert (val_of(tmp_path), len(listing_of(tmp_path).splits["train"])) == ({"round1/b"}, 19)
