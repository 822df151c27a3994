"""Masks however they were saved, and the settings that say what their values mean."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.annotations.exports import found, put
from zegot_jax import ZegotError

LABELS = np.array([[0, 1, 2, 2], [2, 1, 0, 0]], np.uint8)
OBJECT = (LABELS == 1).astype(np.uint8)
COLOURS = np.array([[0, 0, 0], [200, 0, 0], [128, 128, 128]], np.uint8)
THREE, TWO = "ground\ncrack\nrust", "ground\ncrack"
PALETTE = "#000000\n#c80000\n#808080"


def labels_of(root, *masks, classes=THREE, suffix="png", **settings):
    put(root / "classes.txt", classes)
    for number, mask in enumerate(masks):
        put(root / f"images/val/{number}.png", np.zeros((2, 4), np.uint8))
        put(root / f"masks/val/{number}.{suffix}", mask)
    return list(found(root, **settings)["val"].values())


def indexed(indices, colours):
    image = Image.fromarray(np.uint8(indices))
    image.putpalette(np.uint8(colours).tobytes())
    return image


def packed_png(values, bits):
    rows = np.packbits(np.unpackbits(values[..., None], axis=-1)[..., -bits:].reshape(len(values), -1), axis=-1)
    header = struct.pack(">IIBBBBB", *values.shape[::-1], bits, 0, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(np.insert(rows, 0, 0, axis=1).tobytes()), b"IEND"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def with_alpha(ink, alpha):
    return np.dstack([np.broadcast_to(ink, (2, 4, 3)), alpha]).astype(np.uint8)


@pytest.mark.parametrize(
    ("mask", "suffix"),
    [
        (packed_png(LABELS, 2), "png"),
        (packed_png(LABELS, 4), "png"),
        (imagecodecs.png_encode(np.dstack([LABELS.astype(np.uint16)] * 3)), "png"),
        (indexed(2 - LABELS, [[2] * 3, [1] * 3, [0] * 3]), "png"),  # as an optimiser leaves a grey mask
        (indexed(LABELS, [[0] * 3, [100] * 3, [255] * 3]), "png"),  # greys only for the eye
        (indexed(2 - LABELS, [[2] * 3, [1] * 3, [0] * 3]), "gif"),
        (with_alpha(0, LABELS), "png"),
        (with_alpha(LABELS[..., None], 255 * (LABELS > 0)), "png"),
        (LABELS.astype(np.float32), "tif"),
        (LABELS, "bmp"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_stored_values_are_read(tmp_path, mask, suffix):
    np.testing.assert_array_equal(labels_of(tmp_path, mask, suffix=suffix), [LABELS])


@pytest.mark.parametrize("options", [{"photometric": "miniswhite"}, {"photometric": "rgb", "planarconfig": "separate"}])
def test_tiffs_give_their_stored_values(tmp_path, options):
    values = np.stack([LABELS.astype(np.uint16)] * 3) if "planarconfig" in options else LABELS
    tifffile.imwrite(tmp_path / "mask", values, **options)
    np.testing.assert_array_equal(labels_of(tmp_path, (tmp_path / "mask").read_bytes(), suffix="tif"), [LABELS])


@pytest.mark.parametrize(
    ("mask", "suffix", "values"),
    [
        (OBJECT > 0, "png", ()),
        (OBJECT > 0, "png", (0, 255)),
        (OBJECT * 255, "gif", (0, 255)),
        (indexed(OBJECT, [[0] * 3, [255] * 3]), "png", ()),
        (with_alpha(0, OBJECT * 255), "png", ()),
        (with_alpha(OBJECT[..., None] * np.uint8([255, 0, 0]), OBJECT * 255), "png", ()),
        (np.uint8([[0, 9, 0, 0], [0, 200, 0, 0]]), "png", (0, "1-255")),
        (np.uint8([[7, 3, 8, 8], [8, 3, 7, 7]]), "png", ("7|8", 3)),
    ],
)
def test_an_object_on_its_background(tmp_path, mask, suffix, values):
    np.testing.assert_array_equal(labels_of(tmp_path, mask, classes=TWO, suffix=suffix, mask_values=values), [OBJECT])


@pytest.mark.parametrize(
    ("palette", "classes"), [(PALETTE, THREE), (None, "ground:0,0,0::\ncrack:200,0,0::\nrust:128,128,128::")]
)
def test_with_a_palette_masks_are_read_by_the_colours_they_show(tmp_path, palette, classes):
    if palette:
        put(tmp_path / "palette.txt", palette)
    border = indexed(np.where(OBJECT, 255, 0), [[0, 0, 0]] + [[224, 224, 192]] * 255)
    masks = [indexed(2 - LABELS, COLOURS[::-1]), COLOURS[LABELS], OBJECT * 128, LABELS, border]
    expected = [LABELS, LABELS, OBJECT * 2, LABELS, -OBJECT.astype(int)]
    np.testing.assert_array_equal(labels_of(tmp_path, *masks, classes=classes), expected)

    stranger = indexed(LABELS, [[0, 0, 0], [1, 2, 3], [4, 5, 6]])
    with pytest.raises(ZegotError, match=r"(?s)palette=none.*0.png has the colour \(1, 2, 3\)"):
        labels_of(tmp_path, *[stranger] * 5, classes=classes)
    np.testing.assert_array_equal(found(tmp_path, palette="none")["val"]["0"], LABELS)


@pytest.mark.parametrize(
    ("mask", "classes", "settings"),
    [
        (np.int32([[-1, 0, 1, 1]] * 2), TWO, {}),
        (np.int32([[-100, 0, 1, 1]] * 2), TWO, {"void_values": (-100,)}),
        (np.uint8([[0, 1, 2, 2]] * 2), "1: ground\n2: crack", {"void_value": 0}),
        (np.uint8([[0, 1, 2, 2]] * 2), TWO, {"void_value": 0, "mask_values": ("1-2",)}),
        (np.uint8([[0, 7, 26, 26], [201, 7, 26, 26]]), TWO, {"void_values": (0, "200-254"), "mask_values": (7, 26)}),
        (np.uint8([[255, 7, 26, 26]] * 2), "id,name\n26,crack\n7,ground", {}),
        (np.uint8([[255, 0, 1, 1]] * 2), "__ignore__\n" + TWO, {}),
        (np.uint8([[0, 1, 2, 2]] * 2), "Idx\tRatio\tTrain\tVal\tName\n1\t0\t0\t0\tground\n2\t0\t0\t0\tcrack", {}),
    ],
)
def test_void_and_ids(tmp_path, mask, classes, settings):
    (labels,) = labels_of(tmp_path, mask, classes=classes, suffix="tif", **settings)
    assert labels.tolist() == [[-1, 0, 1, 1]] * 2


@pytest.mark.parametrize(
    ("masks", "options", "message"),
    [
        ([OBJECT], {"suffix": "jpg"}, "0.jpg is a JPEG"),
        ([OBJECT, OBJECT * 255], {"classes": TWO}, r'(?s)mask_values="0, 1\|255".*1.png'),
        ([with_alpha(0, OBJECT * 255)], {}, "alpha channel"),
        ([with_alpha(0, OBJECT * 90 + (LABELS == 2) * 255)], {"classes": TWO}, "alpha channel"),
        ([with_alpha(COLOURS[OBJECT], 255 * (LABELS > 0))], {}, "only by its alpha channel"),
        ([with_alpha(0, OBJECT * 255), with_alpha(0, OBJECT * 0 + 255)], {"classes": TWO}, "1.png, which is opaque"),
        ([indexed(LABELS, COLOURS), indexed(2 - LABELS, COLOURS[::-1])], {}, "one colour different indices"),
        ([indexed(LABELS, COLOURS), indexed(2 - LABELS, COLOURS[::-1])], {"palette": "none"}, "Index 0 is"),
        ([indexed(OBJECT, COLOURS[:2]), indexed(OBJECT, [[0, 0, 0], [0, 9, 0]])], {}, r"Index 1 is \(200, 0, 0\)"),
        ([LABELS], {"shape_order": "area"}, "data.shape_order has no effect"),
        ([LABELS], {"shape_order": "size"}, "data.shape_order is 'size'"),
        ([LABELS], {"empty_photos": "skip"}, "data.empty_photos is 'skip'"),
        ([LABELS], {"reader_revision": 99}, "data.reader_revision is 99"),
        ([LABELS], {"rename": ("crack",)}, "data.rename has 'crack'"),
        ([LABELS], {"rename": ("crak=gap",)}, "No class fits 'crak'.*Did you mean 'crack'"),
        ([LABELS, LABELS * 0], {"classes": "a #ff0000\nb #00ff00\nc #000000"}, "also colours of other classes"),
        ([LABELS], {"void_value": 0}, "also the value of 'ground'.*mask_values=1-3"),
        ([LABELS], {"classes": "1: a\n2: b\n3: c"}, "value 0.*void_values=0.*mask_values=0-2"),
        ([LABELS], {"classes": "name,id,trainId\na,1,0\nb,2,1"}, "line 2, has two ids"),
        ([LABELS], {"mask_values": ("1-5",)}, "values for 5 classes"),
        ([LABELS], {"mask_values": (0, "1|2", 2)}, "gives 2 to two classes"),
        ([LABELS], {"void_values": ("9-3",)}, "void_values has '9-3'"),
        ([LABELS], {"unlabelled": "void"}, "data.unlabelled has no effect"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, masks, options, message):
    with pytest.raises(ZegotError, match=message):
        labels_of(tmp_path, *masks, **options)
