"""What a person does to a prediction in a labelling tool comes back as labels."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import cv2
import numpy as np
import pycocotools.mask
import pytest
import scipy.ndimage
import shapely
from PIL import Image, ImageDraw

from tests import helpers
from tests.annotations import exports
from zegot_jax.annotations.polygons import corner_count, editable_polygons, parts_of, polygons_of
from zegot_jax.annotations.writing import WRITERS
from zegot_jax.images.photos import USUAL

NAMES, SIZE = ["cat", "dog|puppy", "background", "fox"], (40, 56)
BACKGROUND = 2


def blobs(seed, size=SIZE, blur=3):
    return scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(4, *size)), (0, blur, blur)).argmax(0)


def export(form, folder, maps, names=NAMES, **options):
    photos = [exports.put(folder / f"in/{n}.png", helpers.noise(*labels.shape, n)) for n, labels in enumerate(maps)]
    writer = WRITERS[form](folder / "out", {photo: Path(photo.stem) for photo in photos}, **options)
    for photo, labels in zip(photos, maps, strict=True):
        writer.write(photo, USUAL, labels, names)
    writer.close()
    return folder / "out"


def read_back(folder, **settings):
    return {Path(id_).name: one for some in exports.found(folder, **settings).values() for id_, one in some.items()}


class Labelme:
    """A stand-in for each tool: it loads shapes as a class and an outline, paints one, and saves them."""

    def __init__(self, folder):
        self.path = folder / "0.json"

    def load(self):
        return [(NAMES.index(s["label"]), np.array(s["points"])) for s in json.loads(self.path.read_text())["shapes"]]

    def paint(self, points):
        canvas = Image.new("1", SIZE[::-1])
        ImageDraw.Draw(canvas).polygon(list(map(tuple, points.tolist())), fill=1, outline=1)
        return np.asarray(canvas)

    def save(self, shapes):
        drawn = [{"label": NAMES[label], "points": points.tolist()} for label, points in shapes]
        exports.put(self.path, json.loads(self.path.read_text()) | {"shapes": drawn})


class Yolo:
    def __init__(self, folder):
        self.path = folder / "labels/train/0.txt"

    def load(self):
        lines = [np.array(line.split(), float) for line in self.path.read_text().splitlines()]
        return [(int(line[0]), line[1:].reshape(-1, 2) * SIZE[::-1]) for line in lines]

    def paint(self, points):
        return cv2.fillPoly(np.zeros(SIZE, np.uint8), [points.astype(np.int32)], 1) > 0

    def save(self, shapes):
        lines = [" ".join([str(k), *(f"{v:.7f}" for v in (points / SIZE[::-1]).ravel())]) for k, points in shapes]
        self.path.write_text("\n".join(lines))


class Coco:
    """Run lengths are edited as masks."""

    def __init__(self, folder):
        (self.path,) = folder.rglob("*.json")
        self.content = json.loads(self.path.read_text())

    def load(self):
        outlines = [(one["category_id"] - 1, one["segmentation"]) for one in self.content["annotations"]]
        return [
            (k, pycocotools.mask.decode(one) > 0 if isinstance(one, dict) else np.reshape(one, (-1, 2)))
            for k, one in outlines
        ]

    def paint(self, outline):
        if outline.dtype == bool:
            return outline
        return pycocotools.mask.decode(pycocotools.mask.frPyObjects([outline.ravel().tolist()], *SIZE))[..., 0] > 0

    def save(self, shapes):
        def stored(outline):
            if outline.dtype != bool:
                return [outline.ravel().tolist()]
            runs = pycocotools.mask.encode(outline.astype(np.uint8, order="F"))
            return {"size": SIZE, "counts": runs["counts"].decode()}

        annotations = [{"image_id": 1, "category_id": k + 1, "segmentation": stored(one)} for k, one in shapes]
        exports.put(self.path, self.content | {"annotations": annotations})


def reshaped(outline, rng, enlarge):
    step = rng.choice([-4, -3, 3, 4], 2)
    if outline.dtype == bool:
        return scipy.ndimage.binary_dilation(outline, iterations=3) if enlarge else np.roll(outline, step, (0, 1))
    moved = outline + (np.rint((outline - outline.mean(0)) / 2) if enlarge else step)
    return np.clip(moved, outline % 1, np.subtract(SIZE[::-1], 1) + outline % 1)


@pytest.mark.parametrize(
    ("form", "tool"), [("labelme", Labelme), ("yolo", Yolo), ("coco_polygons", Coco), ("coco", Coco)]
)
@pytest.mark.parametrize("draws_background", [False, True])
def test_random_edits_count_over_any_predicted_shape(form, tool, draws_background, tmp_path):
    for seed in range(6):
        rng, predicted = np.random.default_rng(seed), blobs(seed)
        folder = export(form, tmp_path / str(seed), [predicted], draws_background=draws_background)
        editor, expected, drawn = tool(folder), predicted.copy(), []
        shapes = editor.load()
        large = [at for at, (k, one) in enumerate(shapes) if k != BACKGROUND and editor.paint(one).sum() > 30]
        edits = zip(rng.permutation(large), rng.permutation(["move", "enlarge", "delete", "rename"]), strict=False)
        for place, edit in edits:
            label, outline = shapes[place]
            if edit == "rename":
                shapes[place] = (label + 1) % 4, outline
                expected[editor.paint(outline)] = shapes[place][0]
                continue
            expected[editor.paint(outline)] = BACKGROUND
            shapes[place] = None if edit == "delete" else (label, reshaped(outline, rng, edit == "enlarge"))
            drawn += [shapes[place]] * (edit != "delete")
        drawn.append(added := (int(rng.integers(4)), rng.integers(1, 40, (3, 2)) + 0.25))
        editor.save([*filter(None, shapes), added])

        # Where the person's own shapes overlap, the format's order decides.
        regions = [editor.paint(outline) for _, outline in drawn]
        for (label, _), region in zip(drawn, regions, strict=True):
            expected[region] = label
        labels, is_clear = read_back(folder)["0"], np.sum(regions, axis=0) < 2
        np.testing.assert_array_equal(labels[is_clear], expected[is_clear])
        assert np.any([(labels == k) & region for (k, _), region in zip(drawn, regions, strict=True)], 0)[
            ~is_clear
        ].all()
        assert "0.3.0" not in exports.warned(folder)


@pytest.mark.parametrize("form", WRITERS)
def test_the_folders_of_two_rounds_are_one_data_set_though_the_second_has_a_new_class(form, tmp_path):
    maps = [blobs(seed).clip(max=BACKGROUND if seed < 2 else None) for seed in range(4)]
    (root := tmp_path / "labelled").mkdir()
    export(form, tmp_path / "first", maps[:2], NAMES[:-1], simplify=0).rename(root / "round1")
    export(form, tmp_path / "second", maps[2:], simplify=0).rename(root / "round2")
    found = [labels.tolist() for split in exports.found(root).values() for labels in split.values()]
    assert sorted(found) == sorted(labels.tolist() for labels in maps)


def test_the_background_is_no_shape_and_smaller_shapes_come_later(tmp_path):
    labels = np.full(SIZE, BACKGROUND)
    labels[2:6, 2:6], labels[10:30, 10:30] = 0, 3
    assert [label for label, _ in Labelme(export("labelme", tmp_path, [labels])).load()] == [3, 0]


def test_an_export_of_release_0_3_is_mended_with_a_warning_and_its_runs_keep_their_labels(samples):
    root = samples / "cases-0.3/edited-in-labelme/round1"
    before, now = (read_back(root, reader_revision=revision)["p1"] for revision in (3, 4))
    assert (now != before).sum() == ((now == 8) & (before == 10)).sum() == 262
    assert "delete the background's shapes" in exports.warned(root)
    assert "--config.data.reader_revision=6" in exports.warned(root, reader_revision=3)


def test_a_hole_that_another_program_calls_background_stays_a_hole(tmp_path):
    hole = [[3, 2], [4, 1], [6, 1], [6, 4], [3, 4]]
    shapes = ("cat", "rectangle", [[0, 0], [9, 5]], {}), ("_background_", "polygon", hole, {})
    labels, warnings = exports.read(
        exports.put_all(tmp_path, {"a.jpg": exports.PHOTO, "a.json": exports.labelme(*shapes)})
    )
    assert ((labels["train"]["a"] == 0).sum(), "0.3.0" in warnings) == (15, False)


@pytest.mark.parametrize("between_pixels", [False, True])
@pytest.mark.parametrize("tolerance", [1, 2.5])
def test_a_simplified_outline_stays_within_its_tolerance(between_pixels, tolerance):
    parts = [part for part in parts_of(blobs(0, (120, 160), 6), None, between_pixels) if len(part.border) > 60]
    parts = [part._replace(holes=[]) for part in parts]
    exact, simple = polygons_of(parts), polygons_of(parts, tolerance)
    assert corner_count(simple) < corner_count(exact) / 2
    for (_, one), (_, other) in zip(exact, simple, strict=True):
        assert shapely.hausdorff_distance(shapely.LinearRing(one), shapely.LinearRing(other), 0.1) <= tolerance + 1e-9


@pytest.mark.parametrize("form", ["labelme", "yolo", "coco_polygons"])
def test_too_many_corners_are_simplified_with_a_true_notice_unless_exact_ones_are_asked_for(form, tmp_path, caplog):
    labels = blobs(1, (200, 300), 4)
    np.testing.assert_array_equal(read_back(export(form, tmp_path / "exact", [labels], simplify=0))["0"], labels)
    assert not caplog.text
    changed = read_back(export(form, tmp_path / "usual", [labels]))["0"] != labels
    told = int(caplog.text.partition("changes ")[2].split()[0].replace(",", ""))
    assert told == pytest.approx(changed.sum(), rel=0.05)
    assert 0 < changed.mean() < 0.1
    assert corner_count(editable_polygons(parts_of(labels))[0]) < 2000 < corner_count(polygons_of(parts_of(labels)))


def test_yolo_names_no_folder_twice_and_comes_back_from_cvat(tmp_path):
    folder = export("yolo", tmp_path, [blobs(0), blobs(1)])
    assert (folder / "data.yaml").read_text().startswith("train: images/train\nval: images/val\n")
    files = {
        "data.yaml": "names:\n  0: cat\npath: .\ntrain: train.txt\n",
        "train.txt": "data/images/train/images/a.png\n",
        "images/train/images/a.png": exports.PHOTO,
        "labels/train/images/a.txt": exports.yolo_line(0, exports.CAT),
    }
    assert read_back(exports.put_all(tmp_path / "cvat", files))["a"].sum() == 7 * 5


needs_tools = pytest.mark.skipif(
    "ZEGOT_TOOLS_PYTHON" not in os.environ, reason="no environment with the tools' libraries"
)


def seen_by(tool, form, folder, output):
    command = [os.environ["ZEGOT_TOOLS_PYTHON"], Path(__file__).with_name("tools.py"), tool, form, folder, output]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return sorted((photo, sorted(names)) for photo, names in json.loads(done.stdout.splitlines()[-1]))


def named_labels(folder):
    names = np.array([*exports.listing_of(folder).classes.names, "void"])
    return {id_: names[labels] for id_, labels in read_back(folder).items()}


@pytest.mark.slow
@needs_tools
@pytest.mark.parametrize(
    ("tool", "form", "least_agreement"),
    [
        ("datumaro", "coco_polygons", 1),
        ("supervision", "coco_polygons", 0.9),  # it traces outlines again, through the pixels
        ("supervision", "yolo", 0.9),
    ],
)
def test_the_real_tools_open_our_folders_and_we_open_theirs(tool, form, least_agreement, tmp_path):
    maps = [blobs(seed, (96, 128), 9) for seed in range(3)]
    folder, output = export(form, tmp_path, maps), tmp_path / "saved"
    seen = seen_by(tool, form, folder, output)
    counts = [[scipy.ndimage.label(labels == k, np.ones((3, 3)))[1] for k in (0, 1, 3)] for labels in maps]
    assert seen == [(str(n), np.repeat(["cat", "dog|puppy", "fox"], own).tolist()) for n, own in enumerate(counts)]
    found = named_labels(output)
    for n, labels in enumerate(maps):
        assert np.mean(found[str(n)] == np.array(NAMES)[labels]) >= least_agreement


@pytest.mark.slow
@needs_tools
def test_the_whole_trip_through_label_studio(tmp_path):
    def discs(*drawn):
        labels, (y, x) = np.full((96, 128), BACKGROUND), np.ogrid[:96, :128]
        for label, across, down, radius in drawn:
            labels[np.hypot(x - across, y - down) <= radius] = label
        return labels

    maps = [discs((0, 30, 30, 20), (1, 100, 30, 15), (3, 60, 75, 10)), blobs(0, (96, 128), 9)]
    edited = [discs((0, 46, 30, 20), (0, 100, 30, 15)), maps[1]]
    folder = export("coco_polygons", tmp_path, maps)
    assert seen_by("label_studio", "", folder, tmp_path / "saved")[0] == ("0", ["cat", "dog|puppy", "fox"])
    for state, expected in (("unedited", maps), ("edited", edited)):
        for kind, least_agreement in (("coco", 1), ("yolo", 0.92)):  # YOLO's outlines count, so shapes grow by one
            saved = tmp_path / "saved" / state / kind
            if state == "edited":  # only our list of shapes tells a box that is left over from one that was drawn
                assert set(named_labels(saved)["0"][expected[0] == 0]) == {"cat"}
                shutil.copy(next(folder.glob("*.zegot")), saved)
            found = named_labels(saved)
            for n, labels in enumerate(expected):
                assert np.mean(found[str(n)] == np.array(NAMES)[labels]) >= least_agreement
                assert "void" not in found[str(n)]
