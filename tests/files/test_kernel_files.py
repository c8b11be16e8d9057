from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torch_beltrami._files.blur import read_kernel

KERNEL = np.array([[0.5, 1, 0], [0.25, 0.001, 2]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,0\n0.25,0.001,2",
        "0.5, 1, 0,\r\n0.25, 1e-3, 2,\r\n,,,\r\n",
        "0,5;1;0\r\n0,25;1,0E-03;2\r\n",
        "sep=;\n0.5;1;0\n0.25;0.001;2\n",
        "0,5\t1\t0\r0,25\t0,001\t2",
        '"0,5",1,0\n"0,25","0,001",2\n',
        "# shake\n  .5  1 0\n\n .25 +.001 2.\n",
        "0,5 1 0\n0,25 0,001 2",
        "Shake of lens 2\na,b,c\n0.5,1,0\n0.25,0.001,2",
        ",0,1,2\n0,0.5,1,0\n1,0.25,0.001,2",
        '"";"V1";"V2";"V3"\n"1";0,5;1;0\n"2";0,25;0,001;2',
        "top\t0.5\t1\t0\nbottom\t0.25\t0.001\t2",
    ],
)
def test_text_is_read_as_spreadsheets_and_people_write_it(text, encoding):
    Path("kernel.csv").write_bytes(text.encode(encoding))
    assert_array_equal(read_kernel("kernel.csv"), KERNEL)


@pytest.mark.parametrize(
    "text",
    ["1,250.5\t1,000\n2\t3", "1.250,5;1.000\n2;3", "1 250,5;1\xa0000\n2;3", "1'250.5;1'000\n2;3"],
)
def test_thousands_separators_are_read_where_the_table_leaves_no_doubt(text):
    Path("kernel.txt").write_text(text, "utf-8")
    assert_array_equal(read_kernel("kernel.txt"), [[1250.5, 1000], [2, 3]])


def test_images_and_arrays_serve_as_kernels():
    np.save("kernel.npy", KERNEL)
    Image.fromarray((100 * KERNEL).astype("u1")).convert("RGB").save("kernel.PNG")
    assert_array_equal(read_kernel("kernel.npy"), KERNEL)
    assert_array_equal(read_kernel("kernel.PNG"), (100 * KERNEL).astype("u1"))


def test_named_shapes_have_their_size_and_direction():
    gaussian = read_kernel("gaussian:2").sum(0)
    assert np.average((np.arange(13) - 6) ** 2, weights=gaussian) == pytest.approx(4, rel=0.02)
    assert_allclose(read_kernel("motion:5,0"), np.ones((1, 5)))
    assert_allclose(read_kernel("motion:5,90"), np.ones((5, 1)))
    rising = read_kernel("motion:9,45")
    assert rising[2, -3] == 1 and rising[2, 2] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1,2\n3", "line 2 has 1 numbers"),
        ("1;2\n3;x", "line 2: 'x' is not a number"),
        ("1;;2\n3;;4", "line 1: '' is not a number"),
        ("1;2;\n;3;4", "line 1: '' is not a number"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("#DIV/0!;2\n3;4", "line 1: '#DIV/0!' is not a number"),
        ("0,5\n1,0\n0,5", "one number or two"),
        ("0,1,2\n0.1,0.2,0.1\n0.2,0.3,0.1", "may be a header or taps"),
        ("0,0.1,0.2\n1,0.2,0.3\n2,0.1,0.1", "may be an index or taps"),
        ("250\t1,000\n500\t2,000", "may be 1000, with a thousands separator, or the decimal 1"),
        ("250;1.000\n500;2.000", "may be 1000, with a thousands separator, or the decimal 1"),
        ("250,1,000\n500,2,000", "thousands separator"),
        ("1 nan", "finite"),
        ("1 -1", "sums to zero"),
    ],
)
def test_a_bad_or_ambiguous_table_is_refused(run, text, message):
    Path("kernel.txt").write_text(text)
    assert message in run("deblur in.png -o out.png --kernel kernel.txt", code=1)


@pytest.mark.parametrize(
    "name", ["gone.csv", "gaussian", "gaussian:-1", "motion:1,2,3", "motion:1e9"]
)
def test_a_bad_description_is_named(run, name):
    assert f"--kernel {name}: " in run(f"deblur in.png -o out.png --kernel {name}", code=1)
