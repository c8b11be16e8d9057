"""The memory that the command needs for stacks of 2048² pages of 16 bits."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import in_new_process, parser, table

SMOOTH = """
from torch_beltrami._cli import main
start = time.perf_counter()
assert main(["smooth", {source!r}, "-o", {target!r}]) == 0
print(time.perf_counter() - start, peak() / 1e9)
"""


def rows() -> Iterator[list[object]]:
    page = np.kron(
        np.random.default_rng(0).integers(4096, size=(16, 16)), np.ones((128, 128), "u2")
    )
    for count in args.pages:
        with tempfile.TemporaryDirectory() as folder:
            source, target = (str(Path(folder, name)) for name in ("in.tif", "out.tif"))
            with tifffile.TiffWriter(source) as writer:
                for _ in range(count):
                    writer.write(page.astype("u2"), compression="zlib", metadata=None)
            yield [count, *in_new_process(SMOOTH.format(source=source, target=target))]


options = parser(__doc__)
options.add_argument("--pages", type=int, nargs="+", default=[100, 1000])
args = options.parse_args()
table(["Pages", "Seconds", "GB"], rows())
