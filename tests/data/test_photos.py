import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from tests.helpers import blocks, noise
from zegot_jax import ZegotError
from zegot_jax.data.photos import PHOTO_SUFFIXES, list_files, read_photo

RGB = np.array([[200, 30, 90], [10, 220, 140], [90, 90, 250]], np.uint8)[blocks(np.random.default_rng(0), 3, 16, 24)]
GREY = RGB[..., 0]


@pytest.mark.parametrize(
    ("name", "image", "shown"),
    [
        *((f"a.{suffix}", Image.fromarray(RGB), RGB) for suffix in ("webp", "tif", "bmp", "JPG")),
        ("a.jpg", Image.fromarray(RGB).convert("CMYK"), RGB),
        ("a.png", Image.fromarray(RGB).quantize(3), RGB),
        ("a.png", Image.fromarray(RGB).convert("RGBA"), RGB),
        ("a.png", Image.new("RGBA", (24, 16), (9, 9, 9, 0)), 255),
        ("a.png", Image.fromarray(GREY), GREY[..., None]),
        *(
            (f"a.{kind}", Image.fromarray(GREY.astype(np.uint16) * 257), GREY[..., None])
            for kind in ("png", "tif", "pgm")
        ),
    ],
)
def test_a_photo_is_read_as_a_viewer_shows_it(tmp_path, name, image, shown):
    options = {"quality": 100, "subsampling": 0} if name.lower().endswith("jpg") else {"lossless": True}
    image.save(tmp_path / name, **options)
    (found,) = list_files(tmp_path, PHOTO_SUFFIXES)
    np.testing.assert_allclose(np.asarray(read_photo(found), int), np.broadcast_to(shown, RGB.shape), atol=3)


def test_an_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(RGB)).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_array_equal(read_photo(tmp_path / "a.png"), RGB)
    with Image.open(tmp_path / "a.png") as opened:
        np.testing.assert_array_equal(read_photo(opened), RGB)


@pytest.mark.parametrize(
    "array", [RGB / 255, RGB.astype(np.float32), RGB.astype(int), RGB.transpose(2, 0, 1), RGB.transpose(2, 0, 1) / 255]
)
def test_unambiguous_arrays_are_converted(array):
    np.testing.assert_array_equal(read_photo(array), RGB)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (RGB / 64 - 2, "range"),
        (RGB / 200, "range"),
        (np.full((8, 8, 3), np.nan), "range"),
        (np.zeros((3, 8, 3)), "which axis"),
        (np.zeros((8, 8, 8), np.uint8), "which axis"),
        (np.zeros((0, 8, 3), np.uint8), "no photo"),
        (None, "no photo"),
    ],
)
def test_other_arrays_are_refused(array, message):
    with pytest.raises(ZegotError, match=message):
        read_photo(array)


def png_header(side):
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0), b"IDAT"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_bad_files_are_named(tmp_path):
    Image.fromarray(noise(64, 64)).save(tmp_path / "a.jpg")
    cases = [
        ((tmp_path / "a.jpg").read_bytes()[:1500], "truncated"),
        (b"", "is empty"),
        (b"hello", "not an image"),
        (png_header(16_000), "over the limit of 250 megapixels"),  # no pixels follow, so none were decoded
        (png_header(60_000), "over the limit of 250 megapixels"),
    ]
    for content, message in cases:
        (tmp_path / "a.jpg").write_bytes(content)
        with pytest.raises(ZegotError, match=f"a.jpg.*{message}"):
            read_photo(tmp_path / "a.jpg")


def test_system_files_and_link_loops_are_skipped(tmp_path):
    for name in (".DS_Store", "._a.jpg", "Thumbs.db", "a.jpg", ".thumbnails/b.jpg", "sub/c.PNG"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "sub" / "up").symlink_to(tmp_path)
    assert list_files(tmp_path, PHOTO_SUFFIXES) == [tmp_path / "a.jpg", tmp_path / "sub" / "c.PNG"]
