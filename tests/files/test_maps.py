"""GeoTIFFs, written and read back by GDAL."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

rasterio = pytest.importorskip("rasterio")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
COMMANDS = ["smooth", "denoise", "deblur --kernel gaussian:0.6"]


def create(bands, name="in.tif", **options):
    count, height, width = bands.shape
    file = rasterio.open(
        name, "w", "GTiff", width, height, count, dtype=bands.dtype, **PLACE, **options
    )
    file.write(bands)
    return file


def result(name="out.tif"):
    with rasterio.open(name) as file:
        assert (file.crs, file.transform) == tuple(PLACE.values())
        return file.read(masked=True)


@pytest.fixture
def hills():
    y, x = np.mgrid[:48, :48]
    return (
        120 + 20 * np.sin(x / 9) + y / 2 + np.random.default_rng(0).normal(0, 1, (1, 48, 48))
    ).astype("f4")


@pytest.fixture
def holes():
    mask = np.zeros((1, 48, 48), bool)
    mask[:, :, :7] = mask[:, 20:30, 22:28] = True
    return mask


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("marker", [-9999, np.nan, float(np.finfo("f4").min), 0])
def test_no_data_stays_and_its_rim_is_unharmed(run, hills, holes, command, marker):
    create(np.where(holes, marker, hills).astype("f4"), nodata=marker).close()
    run(f"{command} in.tif -o out.tif")
    assert_array_equal(result().mask, holes)
    assert abs(result() - hills).max() < 7


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_is_kept_and_what_it_hides_takes_no_part(run, hills, holes, internal):
    for name, hidden in (("a", 0), ("b", 255)):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
            with create(np.where(holes, hidden, hills).astype("u1"), f"{name}.tif") as file:
                file.write_mask(~holes[0])
        run(f"smooth {name}.tif -o out/")
        assert_array_equal(result(f"out/{name}.tif").mask, holes)
        assert (result(f"out/{name}.tif").data[holes] == hidden).all()
    assert_array_equal(result("out/a.tif").compressed(), result("out/b.tif").compressed())


def test_an_undeclared_marker_can_be_given(run, hills, holes):
    create(np.where(holes, 100, hills).astype("f4")).close()
    run("smooth in.tif -o out.tif --missing 100")
    assert_array_equal(result() == 100, holes)


@pytest.mark.parametrize("command", COMMANDS)
def test_samples_of_four_bits_keep_their_values(run, holes, command):
    values = np.random.default_rng(0).choice([0, 13, 14], holes.shape).astype("u1")
    create(np.where(holes, 15, values).astype("u1"), nbits=4, nodata=15).close()
    run(f"{command} in.tif -o out.tif")
    assert_array_equal(result().mask, holes)
    assert result().max() <= 14 and abs(result().mean() - 9) < 1


def test_a_fourth_band_is_data_unless_it_is_alpha(run, pixels):
    create(bands := pixels(4, 20, 20, dtype="u2"), photometric="RGB").close()
    run("denoise in.tif -o out.tif")
    assert (result().std((1, 2)) < bands.std((1, 2)) / 2).all()


@pytest.mark.parametrize("options", [{"interleave": "band"}, {"photometric": "YCBCR"}])
def test_jpeg_compressed_bands_are_read(run, pixels, options):
    create(
        pixels(3, 32, 32) // np.uint8([1, 2, 3])[:, None, None], compress="jpeg", **options
    ).close()
    run("denoise in.tif -o out.tif --sigma 0")
    assert_allclose(result(), result("in.tif"), atol=2)


def test_overviews_and_statistics_are_dropped_with_a_warning(run, hills):
    with create(hills) as file:
        file.build_overviews([2, 4])
        file.update_tags(1, STATISTICS_MEAN="1", UNIT="m")
    complaints = run("smooth in.tif -o out.tif")
    assert "dropped its overviews" in complaints and "dropped GDAL's statistics" in complaints
    with rasterio.open("out.tif") as file:
        assert (file.overviews(1), file.tags(1)) == ([], {"UNIT": "m"})
    assert len(tifffile.TiffFile("out.tif").pages) == 1


@pytest.mark.parametrize(("name", "world"), [("out.tif", "out.tfw"), ("out.png", "out.pgw")])
def test_sidecars_follow_their_image(run, hills, name, world):
    create(hills.astype("u1"), profile="BASELINE", tfw="YES").close()
    run(f"smooth in.tif -o {name}")
    assert Path(world).read_bytes() == Path("in.tfw").read_bytes()
    assert result(name).shape == hills.shape


def test_a_sidecar_is_replaced_only_on_request(run, hills):
    create(hills, profile="BASELINE", tfw="YES").close()
    Path("out.tfw").write_text("precious")
    assert "out.tfw exists" in run("smooth in.tif -o out.tif", code=1)
    assert Path("out.tfw").read_text() == "precious" and not Path("out.tif").exists()


def test_a_format_without_a_place_for_the_map_says_so(run, hills):
    create(hills.astype("u1")).close()
    assert "dropped the tags ModelPixelScaleTag" in run("smooth in.tif -o out.png")


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("nodata", [np.nan, None])
@pytest.mark.parametrize("blocks", [{}, {"tiled": True, "blockxsize": 32, "blockysize": 32}])
def test_lerc_keeps_the_holes_of_each_band(run, hills, holes, bands, nodata, blocks):
    gaps = np.concatenate([np.roll(holes, 5 * i, 2) for i in range(bands)])
    values = np.where(gaps, np.nan, hills).astype("f4")
    create(values, compress="lerc_zstd", nodata=nodata, **blocks).close()
    run("denoise in.tif -o out.tif --strength 0")
    assert_array_equal(result().data, values)
    assert b"IMAGE_STRUCTURE" not in Path("out.tif").read_bytes()


def test_lerc_keeps_alpha(run, pixels, holes):
    bands = np.concatenate([pixels(3, 48, 48), np.uint8(255) * ~holes])
    create(bands, compress="lerc", photometric="rgb", alpha="yes").close()
    run("smooth in.tif -o out.tif")
    assert_array_equal(result().mask[:1], holes)


@pytest.mark.parametrize("marker", [-9999, np.nan, -3.40282306074e38])
def test_the_absent_blocks_of_a_sparse_file_stay_holes(run, hills, marker):
    hills[:, :16, 16:] = marker
    create(hills, nodata=marker, sparse_ok=True, tiled=True, blockxsize=16, blockysize=16).close()
    assert 0 in tifffile.TiffFile("in.tif").pages[0].databytecounts
    run("smooth in.tif -o out.tif")
    assert_array_equal(result().mask, ~(hills > 0))
    assert result().min() > 90


@pytest.mark.parametrize("stored", [-3.40282306074e38, float(np.finfo("f4").min)])
def test_a_marker_near_the_least_float_marks_holes(run, hills, holes, stored):
    values = np.where(holes, stored, hills).astype("f4")[0]
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, "-3.40282306074e+38")])
    np.save("in.npy", values)
    run("smooth in.tif -o declared.npy")
    run("smooth in.tif in.npy -o given --missing -3.4e+38")
    for out in (np.load("declared.npy"), np.load("given/in.npy"), tifffile.imread("given/in.tif")):
        assert_array_equal(out[holes[0]], values[holes[0]])
        assert abs(out - hills[0])[~holes[0]].max() < 7


def test_a_colour_may_mark_the_holes(run, hills, holes):
    bands = np.where(holes, np.uint8([0, 9, 0])[:, None, None], hills.astype("u1"))
    with create(bands) as file:
        file.update_tags(NODATA_VALUES="0 9 0")
    run("smooth in.tif -o out.tif --beta 1")
    assert_array_equal(result().mask[:1], holes)
    assert abs(result() - hills).max() < 9


def test_markers_beside_the_file_are_honoured_or_refused(run, hills, holes):
    def declare(*values):
        bands = "".join(
            f'<PAMRasterBand band="{i + 1}"><NoDataValue>{x}</NoDataValue></PAMRasterBand>'
            for i, x in enumerate(values)
        )
        Path("in.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")

    create(np.where(holes, 7, hills).astype("u1").repeat(2, 0)).close()
    declare(7, 8)
    assert "bands differ in their no-data values" in run("smooth in.tif -o out.tif", code=1)
    declare(7, 7)
    run("smooth in.tif -o out.tif --beta 1")
    assert_array_equal(result().mask[:1], holes)


def test_a_jpeg_with_gdals_mask_is_refused(run, hills, holes):
    with create(hills.astype("u1")) as file:
        file.write_mask(~holes[0])
    pytest.importorskip("rasterio.shutil").copy("in.tif", "in.jpg", driver="JPEG")
    assert "GDAL's mask" in run("smooth in.jpg -o out.jpg", code=1)


def test_three_grey_bands_in_a_jpeg_are_not_taken_for_colours(run, pixels):
    bands = pixels(3, 32, 32) // np.uint8([1, 2, 3])[:, None, None]
    create(bands, compress="jpeg", photometric="minisblack").close()
    run("denoise in.tif -o out.tif --strength 0")
    assert_allclose(result(), result("in.tif"), atol=2)


def test_samples_of_twelve_bits_keep_their_values_with_a_warning(run, pixels):
    create(values := pixels(1, 20, 20, dtype="u2") // 16, nbits=12).close()
    assert "12 bits are written with 16" in run("denoise in.tif -o out.tif --strength 0")
    assert_array_equal(result(), values)


def test_the_sidecars_of_an_overwritten_file_go_with_it(run, hills, holes):
    create(hills).close()
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        with create(hills, "out.tif", profile="BASELINE", tfw="YES") as file:
            file.write_mask(~holes[0])
    Path("out.json").write_text("Notes")
    assert "out.json is not from this input" in run("smooth in.tif -o out.tif --overwrite")
    assert sorted(path.name for path in Path().glob("out*")) == ["out.json", "out.tif"]
    assert not result().mask.any()


def test_a_sidecar_that_another_image_may_need_is_not_deleted(run, hills):
    create(hills).close()
    for name in ("out.tif", "out.png", "out.prj"):
        Path(name).write_text("Old")
    assert "out.prj is not from this input" in run("smooth in.tif -o out.tif --overwrite")
    assert Path("out.prj").exists()
