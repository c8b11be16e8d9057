"""What a file says of itself is true of the output, and what is lost gets a warning."""

import io
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from tests.files.helpers import ICC

COPY = "denoise --strength 0"
UUID = "urn:uuid:11111111-2222-3333-4444-55555555555"


def write_ome(name, pages, own, files):
    """`files` has the name and the UUID for each plane."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{[x for x, _ in files[:z]].count(file)}" PlaneCount="1">'
        f'<UUID FileName="{file}">{identifier}</UUID></TiffData>'
        for z, (file, identifier) in enumerate(files)
    )
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="{own}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint8" SizeX="8" SizeY="9" SizeZ="{len(files)}" SizeC="1" SizeT="1">'
        f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite(name, pages, description=xml, metadata=None, photometric="minisblack")


@pytest.mark.parametrize("stated", ["in.ome.tif", "before it was renamed.ome.tif"])
def test_ome_xml_refers_to_the_new_file(run, pixels, stated):
    write_ome("in.ome.tif", pixels(2, 9, 8), f"{UUID}0", [(stated, f"{UUID}0")] * 2)
    assert run("smooth in.ome.tif -o", "a&b.ome.tif") == ""
    root = tifffile.xml2dict(Image.open("a&b.ome.tif").tag_v2[270])["OME"]
    for plane in root["Image"]["Pixels"]["TiffData"]:
        assert plane["UUID"] == {"FileName": "a&b.ome.tif", "value": root["UUID"]}
    assert root["UUID"] != f"{UUID}0"


def test_the_files_of_an_ome_set_still_find_each_other(run, pixels):
    Path("in").mkdir()
    files = [("a.ome.tif", f"{UUID}0"), ("b.ome.tif", f"{UUID}1")]
    for name, own in files:
        write_ome(f"in/{name}", pixels(9, 8), own, files)
    assert run("smooth in -o out") == ""
    planes = [Image.open(f"out/{name}") for name, _ in files]
    assert_array_equal(tifffile.imread("out/a.ome.tif"), planes)
    assert "names other files of a set" in run("smooth in/a.ome.tif -o in/c.ome.tif")


def test_two_descriptions_are_kept_in_their_encoding(run, pixels):
    array, note = pixels(2, 5, 2, 9, 8), "5 µm".encode("latin-1")
    options = {"description": note, "metadata": {"axes": "TZCYX"}, "photometric": "minisblack"}
    tifffile.imwrite("in.tif", array, **options)
    assert run(f"{COPY} in.tif -o out.tif") == ""
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "TZCYX"
        assert_array_equal(file.asarray(), array)
    assert note + b"\0" in Path("out.tif").read_bytes()


def test_a_tiff_that_names_itself_gets_its_new_name(run, pixels):
    Image.fromarray(pixels(9, 8)).save("in.tif", tiffinfo={269: "scans/in.tif"})
    run("smooth in.tif -o out.tif")
    assert Image.open("out.tif").tag_v2[269] == "out.tif"


def test_pillow_reads_what_came_from_imagej_and_its_metadata_survives(run, pixels):
    labels = {"Labels": ["Zelle ü"], "Ranges": (0.25, 0.75), "Info": "Notes"}
    tifffile.imwrite(
        "in.tif",
        array := pixels(9, 8, dtype="f4"),
        imagej=True,
        byteorder=">",
        metadata=labels,
        extratags=[(65000, "d", 2, (1.5, 2.5)), (65001, "2I", 1, (3, 7)), (65002, "H", 1, 7)],
    )
    assert run(f"{COPY} in.tif -o out.tif") == ""
    assert_array_equal(image := Image.open("out.tif"), array)
    assert [image.tag_v2[65000 + i] for i in range(3)] == [(1.5, 2.5), 3 / 7, 7]
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.imagej_metadata == before.imagej_metadata


@pytest.mark.parametrize("depth", [1, 2])
def test_an_imagej_stack_may_count_its_colours_as_images(run, pixels, depth):
    text = f"ImageJ=1.11a\nimages={3 * depth}\nchannels=3\nslices={depth}\n"
    tifffile.imwrite("in.tif", array := pixels(depth, 9, 8, 3), description=text, metadata=None)
    run(f"{COPY} in.tif -o out.tif")
    assert_array_equal(tifffile.imread("out.tif", key=slice(None)), array.squeeze())
    text = "ImageJ=1.11a\nimages=6\nslices=6\n"
    tifffile.imwrite("cut.tif", pixels(2, 9, 8, 3), description=text, metadata=None)
    assert "truncated" in run("smooth cut.tif -o cut-out.tif", code=1)


@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 16)}])
def test_a_tiff_with_too_few_strips_or_tiles_is_damaged(run, pixels, layout):
    tifffile.imwrite("in.tif", pixels(16, 16), compression="zlib", metadata=None, **layout)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[0].tags["ImageLength"].overwrite(64)
    assert re.search("damaged: a page needs 4 .* holds 1", run("smooth in.tif -o out.tif", code=1))


def test_a_thumbnail_is_never_written_in_place_of_the_image(run, pixels):
    with tifffile.TiffWriter("in.tif") as writer:
        writer.write(pixels(8, 8, 3), subifds=1, subfiletype=1)
        writer.write(pixels(48, 48, 3), photometric="ycbcr")
    assert "in a subdirectory" in run("smooth in.tif -o out.tif", code=1)


RAMP = np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))


@pytest.mark.parametrize(
    ("options", "target", "lost"),
    [
        ({"colormap": RAMP}, "png", "its display table"),
        ({"photometric": "miniswhite"}, "npy", "the note that white is zero"),
        ({"iccprofile": ICC}, "bmp", "its colour profile"),
        ({"iccprofile": ICC}, "npy", "its colour profile"),
        ({"resolution": (300, 300)}, "webp", "its resolution"),
        ({"description": "Mouse 7"}, "png", "its description"),
        ({"datetime": "2020:01:01 00:00:00"}, "bmp", "its EXIF"),
        ({"extratags": [(65000, "H", 1, 7)]}, "jpg", "the tags 65000"),
    ],
)
def test_what_the_output_cannot_hold_is_named(run, pixels, options, target, lost):
    tifffile.imwrite("in.tif", pixels(9, 8), **options)
    assert run(f"{COPY} in.tif -o out.tif") == ""
    complaints = run(f"{COPY} in.tif -o out.{target}")
    assert f"dropped {lost}" in complaints and complaints.count("dropped") == 1


def test_later_pages_lose_nothing_in_silence_either(run, pixels):
    tifffile.imwrite("in.tif", pixels(9, 8), metadata=None)
    tifffile.imwrite("in.tif", pixels(9, 8), description="Second", metadata=None, append=True)
    assert "dropped its description" in run("smooth in.tif -o out.npy")


def test_a_jpegs_unknown_segments_and_trailer_are_named_and_extended_xmp_is_kept(run, pixels):
    def segment(code, content):
        return struct.pack(">BBH", 0xFF, code, len(content) + 2) + content

    extended = segment(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + b"<x/>")
    extra = segment(0xE1, b"FLIR\0\xff\xd9") + extended + segment(0xE3, bytes(9))
    Image.fromarray(pixels(16, 16)).save(
        file := io.BytesIO(), "JPEG", extra=extra, progressive=True
    )
    Path("in.jpg").write_bytes(file.getvalue() + b"trailer")
    lost = re.findall("dropped (.*?):", run("smooth in.jpg -o out.jpg"))
    assert lost == [
        "its segment APP1 (FLIR)",
        "its segment APP3",
        "the 7 bytes that follow the image",
    ]
    assert extended in Path("out.jpg").read_bytes()
    assert "dropped its extended XMP" in run("smooth in.jpg -o out.png")


def test_a_pngs_unknown_chunks_are_kept_if_they_are_safe_to_copy(run, pixels):
    def chunk(kind):
        return struct.pack(">I4sBI", 1, kind, 5, zlib.crc32(kind + b"\5"))

    Image.fromarray(pixels(9, 8)).save(file := io.BytesIO(), "PNG")
    data = file.getvalue()
    Path("in.png").write_bytes(data[:33] + chunk(b"prVt") + chunk(b"prVT") + data[33:] + b"!!")
    lost = re.findall("dropped (.*?):", run("smooth in.png -o out.png"))
    assert lost == ["its chunk prVT", "the 2 bytes that follow the image"]
    assert chunk(b"prVt") in Path("out.png").read_bytes()


def test_xmp_travels_through_every_format_that_has_it(run, pixels):
    Image.fromarray(pixels(16, 16, 3)).save("0.jpg", xmp=(xmp := b"<x>Mine</x>"))
    names = ["0.jpg", "1.png", "2.png", "3.tif", "4.tif", "5.webp"]
    for source, target in zip(names, names[1:], strict=False):
        assert run(f"smooth {source} -o {target}") == ""
        assert Image.open(target).info["xmp"] == xmp


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("sky.fits", "astropy"),
        ("sky.fits.gz", "astropy"),
        ("cell.mrc", "mrcfile"),
        ("scene.exr", "OpenEXR"),
        ("scan.h5", "h5py"),
        ("store.zarr/0/0", "zarr"),
        ("clip.mp4", "imageio"),
    ],
)
def test_other_formats_are_refused_with_a_line_on_their_arrays(run, pixels, name, advice):
    (path := Path("in", name)).parent.mkdir(parents=True)
    path.write_bytes(bytes(200))
    line = rf"torch-beltrami: [^\n]*tb\.denoise\({advice}[^\n]*\n"
    given = f"in/{name.split('/')[0]}"
    assert re.fullmatch(line, run(f"denoise {given} -o out{Path(given).suffix}", code=1))
    assert re.match(line, run("denoise in -o out", code=1))
    Image.fromarray(pixels(9, 8)).save("in/preview.png")
    assert re.fullmatch(line, run("smooth in -o out"))
    assert "must end in" in run("smooth in/preview.png -o out.h5", code=1)
