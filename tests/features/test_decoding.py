import io
import random
import struct
import sys
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from ssmh.errors import InvalidInput, SSMHError, TooLarge, Unsupported
from ssmh.features.pictures.decoding import PixelBudget
from tests.features.pictures import decoded, saved, scene

# pytest switches back on the warnings that the module silences.
pytestmark = pytest.mark.filterwarnings("ignore:::PIL.Image", "ignore:::PIL.TiffImagePlugin")

FORMATS = ["JPEG", "PNG", "WEBP", "GIF", "TIFF", "BMP", "AVIF"]
SCENE = np.asarray(scene()).astype(int)
GREY = np.asarray(scene().convert("L"))
# scene() lying on its side, with the rotation that sets it upright.
HEIC = Path(__file__).with_name("turned.heic")


def error_of(pixels, expected):
    expected = np.asarray(expected)
    return np.abs(pixels - (expected[..., None] if expected.ndim == 2 else expected)).mean()


def exif(orientation):
    data = Image.Exif()
    data[ExifTags.Base.Orientation] = orientation
    return data


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_the_picture(format):
    assert error_of(decoded(saved(scene(), format)), SCENE) < 6


def test_heic_is_read_and_turned_once():
    pytest.importorskip("pillow_heif")
    assert error_of(decoded(HEIC.read_bytes()), SCENE) < 6


def test_a_heic_thumbnail_never_stands_for_the_photo():
    pytest.importorskip("pillow_heif").register_heif_opener()
    options = {"thumbnails": [416], "enc_params": {"preset": "ultrafast"}}
    assert decoded(saved(scene(size=(800, 600)), "HEIF", **options)).shape[1] == 800


def test_heic_without_its_extra_names_the_extra(monkeypatch):
    for module in ("pillow_heif", "pi_heif"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(Unsupported, match=r"photo is HEIC.*ssmh\[heic\]"):
        decoded(HEIC.read_bytes())


# How each orientation stores an upright array, from the EXIF standard's table of rows and columns.
STORED = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: a[:, ::-1].swapaxes(0, 1),
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
    8: lambda a: a[::-1].swapaxes(0, 1),
}


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
def test_all_eight_orientations_come_out_upright(format):
    for orientation, store in STORED.items():
        stored = Image.fromarray(store(np.asarray(scene())))
        pixels = decoded(saved(stored, format, exif=exif(orientation), speed=10))
        assert error_of(pixels, SCENE) < 6, orientation


@pytest.mark.parametrize("data", [exif(0).tobytes(), exif(6).tobytes()[:17], b"Exif\0\0junk"])
def test_damaged_exif_data_does_not_spoil_the_picture(data):
    assert error_of(decoded(saved(scene(), "JPEG", exif=data)), SCENE) < 6


@pytest.mark.parametrize(
    ("mode", "format"),
    [("CMYK", "JPEG"), ("CMYK", "TIFF"), ("YCbCr", "TIFF"), ("LAB", "TIFF"), ("RGBA", "PNG")],
)
def test_other_colour_spaces_give_the_same_colours(mode, format):
    assert error_of(decoded(saved(scene().convert(mode), format)), SCENE) < 6


def test_palette_grey_and_one_bit_pictures_keep_their_pixels():
    palette = scene().quantize(16)
    colours = np.reshape(palette.getpalette(), (-1, 3))
    assert error_of(decoded(saved(palette)), colours[np.asarray(palette)]) == 0
    assert error_of(decoded(saved(Image.fromarray(GREY))), GREY) == 0
    assert error_of(decoded(saved(Image.fromarray(GREY > 128))), (GREY > 128) * 255) == 0


@pytest.mark.parametrize(
    ("values", "format"),
    [
        (GREY.astype("<u2") * 257, "PNG"),
        (GREY.astype("<u2") * 257, "TIFF"),
        ((GREY.astype("u2") * 257).astype(">u2"), "TIFF"),
        (GREY.astype("i4") * 257, "TIFF"),
        (GREY.astype("f4") / 255, "TIFF"),
        (GREY.astype("f4"), "TIFF"),
    ],
)
def test_deep_pictures_are_scaled_and_not_clipped(values, format):
    assert error_of(decoded(saved(Image.fromarray(values), format)), GREY) == 0


def test_a_png_with_a_long_editing_history_is_read():
    history = PngImagePlugin.PngInfo()
    history.add_itxt("XML:com.adobe.xmp", "<step/>" * 500_000, zip=True)
    assert error_of(decoded(saved(scene(), pnginfo=history)), SCENE) == 0


def test_an_embedded_profile_is_applied():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    red_and_blue_swapped = (
        srgb.replace(b"rXYZ", b"xXYZ").replace(b"bXYZ", b"rXYZ").replace(b"xXYZ", b"bXYZ")
    )
    stored = Image.fromarray(np.asarray(scene())[..., ::-1])
    assert error_of(decoded(saved(stored, icc_profile=red_and_blue_swapped)), SCENE) < 1
    assert error_of(decoded(saved(scene(), icc_profile=srgb)), SCENE) == 0


def test_a_profile_that_cannot_be_used_is_ignored():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    assert error_of(decoded(saved(scene(), icc_profile=b"junk")), SCENE) == 0
    assert error_of(decoded(saved(Image.fromarray(GREY), icc_profile=srgb)), GREY) == 0


@pytest.mark.parametrize(
    ("mode", "colour", "options", "shown"),
    [
        ("RGBA", (255, 0, 0, 0), {}, (255, 255, 255)),
        ("RGBA", (255, 0, 0, 51), {}, (255, 204, 204)),
        ("LA", (0, 51), {}, (204, 204, 204)),
        ("RGB", (1, 2, 3), {"transparency": (1, 2, 3)}, (255, 255, 255)),
        ("L", 7, {"transparency": 7}, (255, 255, 255)),
        ("1", 0, {"transparency": 0}, (255, 255, 255)),
        ("I;16", 700, {"transparency": 700}, (255, 255, 255)),
        ("P", (255, 0, 0), {"transparency": b"\x33"}, (255, 204, 204)),
        ("P", (255, 0, 0), {"transparency": 0, "format": "GIF"}, (255, 255, 255)),
    ],
)
def test_transparency_is_flattened_on_white(mode, colour, options, shown):
    assert error_of(decoded(saved(Image.new(mode, (4, 4), colour), **options)), shown) == 0


@pytest.mark.parametrize("format", ["GIF", "PNG", "WEBP", "TIFF", "AVIF", "MPO"])
def test_an_animation_gives_its_first_frame(format):
    content = saved(scene(), format, save_all=True, append_images=[ImageOps.invert(scene())])
    assert error_of(decoded(content), SCENE) < 6


@pytest.mark.parametrize("format", FORMATS)
def test_a_cut_off_file_is_refused_by_name(format):
    content = saved(scene(), format)
    for length in (20, len(content) * 2 // 3):
        with pytest.raises(InvalidInput, match=f"photo is a cut-off or damaged {format} file"):
            decoded(content[:length])


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
@pytest.mark.parametrize("trailer", [0, 5000])
def test_a_jpeg_that_lacks_only_its_end_marker_gives_all_its_pixels(options, trailer):
    for seed in range(10):
        whole = saved(scene(seed), "JPEG", **options)
        video = random.Random(seed).randbytes(trailer)
        np.testing.assert_array_equal(decoded(whole[:-2] + video), decoded(whole))


def test_a_jpeg_is_refused_wherever_its_pixels_are_cut_off():
    whole = saved(scene(), "JPEG")
    for length in range(whole.index(b"\xff\xda"), len(whole) - 20, 37):
        with pytest.raises(InvalidInput, match="cut-off"):
            decoded(whole[:length])


def test_a_png_without_its_last_chunk_is_read():
    assert error_of(decoded(saved(scene())[:-12]), SCENE) == 0


def coded_as(format, colour, primaries, curve):
    image = Image.new("RGB", (16, 16), colour)
    if format == "PNG":
        (chunks := PngImagePlugin.PngInfo()).add(b"cICP", bytes([primaries, curve, 0, 1]))
        return saved(image, pnginfo=chunks)
    if format == "HEIF":
        pytest.importorskip("pillow_heif").register_heif_opener()
        coding = {"color_primaries": primaries, "transfer_characteristics": curve}
        return saved(image, format, quality=-1, save_nclx_profile=True, **coding)
    start, mark, rest = saved(image, format, quality=100).partition(b"colrnclx")
    return start + mark + struct.pack(">HH", primaries, curve) + rest[4:]


@pytest.mark.parametrize("format", ["AVIF", "PNG", "HEIF"])
@pytest.mark.parametrize(
    ("colour", "primaries", "curve", "shown"),
    [
        # BT.2408 puts a grey card at 38% of PQ and of HLG: 26 of white's 203 nits, 100 in sRGB.
        ((97, 97, 97), 9, 16, (100, 100, 100)),
        ((97, 97, 97), 9, 18, (100, 100, 100)),
        ((255, 255, 255), 9, 16, (255, 255, 255)),
        # An orange, converted by the two standards' primaries.
        ((187, 105, 62), 12, 13, (200, 100, 50)),
    ],
)
def test_hdr_and_wide_colours_come_out_as_a_screen_shows_them(
    format, colour, primaries, curve, shown
):
    assert error_of(decoded(coded_as(format, colour, primaries, curve)), np.array(shown)) < 2.5


@pytest.mark.parametrize("size", [(64, 48), (40, 40), (301, 7), (9, 600), (320, 180)])
@pytest.mark.parametrize("in_boxes", [False, True])
def test_jpeg_xl_is_read_and_its_size_is_checked_before_it_is_decoded(size, in_boxes, monkeypatch):
    plugin = pytest.importorskip("pillow_jxl.JpegXLImagePlugin")
    image = scene().resize(size)
    content = saved(image, "JXL", lossless=True, use_container=in_boxes, effort=1)
    assert error_of(decoded(content), image) == 0
    monkeypatch.setattr(plugin, "Decoder", None)
    with pytest.raises(TooLarge, match=f"{size[0]} x {size[1]} pixels"):
        decoded(content, 1000)


def test_a_jpeg_that_was_repacked_as_jpeg_xl_is_turned_once(tmp_path):
    pytest.importorskip("pillow_jxl")
    scene().transpose(Image.Transpose.ROTATE_90).save(tmp_path / "a.jpg", exif=exif(6))
    with Image.open(tmp_path / "a.jpg") as image:
        image.save(content := io.BytesIO(), "JXL", lossless_jpeg=True)
    assert error_of(decoded(content.getvalue()), SCENE) < 6


def test_jpeg_xl_without_its_extra_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_jxl", None)
    with pytest.raises(Unsupported, match=r"photo is JPEG XL.*ssmh\[jxl\]"):
        decoded(b"\xff\x0a" + bytes(30))


@pytest.mark.parametrize("format", ["EPS", "PPM", "ICO", "PDF"])
def test_no_other_plug_in_is_run(format):
    with pytest.raises(Unsupported, match="photo is not a picture in a known format"):
        decoded(saved(scene(), format))


SMALL_FILES = [saved(scene(size=(8, 8)), format) for format in FORMATS]


@settings(max_examples=300)
@given(st.sampled_from(SMALL_FILES), st.integers(4, 300), st.binary(min_size=1, max_size=4))
def test_any_damage_gives_pixels_or_a_clean_error(content, position, junk):
    try:
        pixels = decoded(content[:position] + junk + content[position + len(junk) :], 100_000)
    except SSMHError as error:
        assert error.message.startswith("photo ")
    else:
        assert pixels.size


def test_a_200_megapixel_photo_is_decoded_at_reduced_size():
    # The blocks of a plain grey JPEG all code alike, so a strip can be repeated to any height.
    strip = saved(Image.new("L", (16320, 8), 128), "JPEG")
    size, scan = strip.index(b"\xff\xc0") + 5, strip.index(b"\xff\xda") + 10
    head = strip[:size] + struct.pack(">H", 12240) + strip[size + 2 : scan]
    pixels = decoded(head + strip[scan:-2] * 1530 + strip[-2:])
    assert pixels.shape == (765, 1020, 3)
    assert (pixels == 128).all()


@pytest.mark.parametrize("side", [16_000, 2_000_000_000])
def test_too_many_pixels_are_refused_from_the_header_alone(side):
    content = saved(scene())
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    with pytest.raises(TooLarge, match=r"photo .*250,000,000.*SSMH_MAX_PIXELS"):
        decoded(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


def test_the_limit_itself_is_allowed():
    assert decoded(saved(scene()), max_pixels=96 * 64).shape == (64, 96, 3)
    with pytest.raises(TooLarge, match="96 x 64"):
        decoded(saved(scene()), max_pixels=96 * 64 - 1)


def test_threads_stay_within_the_pixel_budget_and_a_larger_picture_goes_alone():
    budget, held, seen = PixelBudget(100), [], []

    def work(pixels):
        with budget.hold(pixels):
            held.append(pixels)
            threading.Event().wait(0.002)
            seen.append(list(held))
            held.remove(pixels)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, [30, 30, 30, 60, 500] * 6))
    assert all(sum(together) <= 100 or together == [500] for together in seen)
    assert max(map(len, seen)) > 1
