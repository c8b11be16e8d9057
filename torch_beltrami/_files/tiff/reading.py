"""Which of a TIFF's directories are images, and reading them one at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import tifffile
from tifffile import FILETYPE

from .. import gdal
from ..document import Document, Page, StoredPage, drop
from ..limits import Reading
from . import axes, pages, samples, tags

_OWN_HEADERS = {"micromanager": "Micro-Manager", "scanimage": "ScanImage", "ndtiff": "NDTiff"}


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    with tifffile.TiffFile(path) as file:
        if not len(file.pages):
            raise ValueError("it has no pages, or is damaged")
        sources = _without_overviews(file, list(_directories(file, reading, path)))
        axes.check_complete(file)
        for flag in _OWN_HEADERS.keys() & file.flags:
            drop(f"the header of {_OWN_HEADERS[flag]}", "it lies outside the TIFF's tags")
        images = _with_masks(sources)
        # A stack may have one directory, with all its blocks of samples in a row.
        truncated = len(sources) == 1 and file.series[0].is_truncated
        blocks = file.series[0].size // sources[0].size if truncated else 1
        reading.check_size(blocks * sources[0].size // min(sources[0].samplesperpixel, 4), path)

        @lru_cache(1)  # A directory with a depth gives several pages.
        def decode(number: int, block: int) -> tuple[Any, int]:
            source = images[number][0]
            if not truncated:
                return samples.decode(source, path, tags.nodata(source))
            file.filehandle.seek(source.dataoffsets[0] + block * source.nbytes)
            values = file.filehandle.read_array(file.byteorder + source.dtype.char, source.size)
            return samples.arrange(values.reshape(source.shaped)), source.photometric

        def read(number: int, block: int, depth: int) -> Page:
            (source, mask), (layers, photometric) = images[number], decode(number, block)
            if depth == len(layers) - 1:
                decode.cache_clear()
            page = pages.describe(source, layers[depth], photometric, block == depth == 0)
            if mask is not None:
                planes = samples.arrange(mask.asarray(squeeze=False))[0]
                gdal.mark_mask(page, planes)
                page.extras["its mask"] = tags.TiffOptions(mask=planes != 0)
            return page

        document = Document([], scaling=axes.scaling(file))
        places = {}
        for number, (source, _) in enumerate(images):
            axes.check_segments(source)
            start, size = len(document.pages), source.size // source.imagedepth
            document.pages += [
                StoredPage(partial(read, number, block, depth), size, source.dtype.itemsize)
                for block in range(blocks)
                for depth in range(source.imagedepth)
            ]
            places[source.offset] = list(range(start, len(document.pages)))
        document.stacks, document.channels = axes.stacks(file, places), axes.channels(file, places)
        yield document


def _directories(file: tifffile.TiffFile, reading: Reading, path: Path) -> Iterator[Any]:
    """Those of the main chain and below it. Raises at the end if they declare too many pixels."""
    pixels = 0
    for frame in file.pages:
        page = frame.aspage()
        for source in (page, *(x.aspage() for x in page.pages or ())):
            if source.dtype is None:
                raise ValueError(f"its samples of {source.bitspersample} bits are of no known type")
            if (
                not source.subfiletype & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK)
                or source is file.pages.first
            ):
                pixels += source.size // min(source.samplesperpixel, 4)
            yield source
    reading.check_size(pixels, path)


def _without_overviews(file: tifffile.TiffFile, sources: list[Any]) -> list[Any]:
    smaller = set()
    if file.is_svs or file.is_ndpi or file.is_qpi or file.is_bif:  # Slides do not mark theirs.
        smaller = {
            page.offset for x in file.series for level in x.levels[1:] for page in level.pages
        }
    whole = [
        x for x in sources if not x.subfiletype & FILETYPE.REDUCEDIMAGE and x.offset not in smaller
    ]
    if whole and len(whole) < len(sources):
        drop(
            "its overviews and thumbnails",
            "they show the image as it was; build them again if needed",
        )
    return whole or sources[:1]


def _with_masks(sources: list[Any]) -> list[tuple[Any, Any]]:
    """Each image's directory, and that of the mask which follows it, or None."""
    images: list[tuple[Any, Any]] = []
    for source in sources:
        if source.subfiletype & FILETYPE.MASK and images:
            images[-1] = (images[-1][0], source)
        else:
            images.append((source, None))
    return images
