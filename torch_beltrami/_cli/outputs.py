"""Where the outputs go, and what may be overwritten."""

import os
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from .._files import formats, sidecars, unsupported

Identities = set[tuple[int, int] | None]


class Job(NamedTuple):
    source: Path
    target: Path


class Plan(NamedTuple):
    jobs: list[Job]
    failures: list[str]
    """Inputs that yield no job."""
    unread: dict[Path, str]
    """Images in the folders that cannot be read, with advice."""
    others: dict[Path, str]
    """The other files that are skipped, with the reason."""


def plan(inputs: list[Path], output: str) -> Plan:
    place, one_file = Path(output), len(inputs) == 1 and not inputs[0].is_dir()
    names_folder = place.is_dir() or output.endswith(("/", os.sep))
    if formats.suffix_of(place) and not names_folder:
        if not one_file:
            raise ValueError(f"{output} names one file; for several inputs, give a folder to -o")
        return Plan([Job(inputs[0], place)], [], {}, {})
    if place.is_file():
        raise ValueError(f"{output} is a file of no known image format, and not a folder")
    names_file = (one_file and place.suffix[1:].isalpha()) or unsupported.advice(place)
    if names_file and not names_folder and not unsupported.advice(inputs[0]):
        raise ValueError(
            f"{output} must end in one of {', '.join(formats.SUFFIXES)}, or in / for a folder"
        )
    result = Plan([], [], {}, {})
    for source in inputs:
        if source.is_dir() and not source.name.lower().endswith(".zarr"):
            _add_folder(result, source, place)
        else:
            result.jobs.append(Job(source, place / source.name))
    unique = {(job.source.resolve(), job.target): job for job in result.jobs}
    return result._replace(jobs=list(unique.values()))


def _add_folder(result: Plan, folder: Path, place: Path) -> None:
    nested = folder.resolve() in place.resolve().parents

    def is_input(path: Path) -> bool:  # Earlier results are none.
        return not nested or place.resolve() not in path.resolve().parents

    found = formats.survey(folder)
    images = list(filter(is_input, found.images))
    result.jobs.extend(Job(path, place / path.relative_to(folder)) for path in images)
    result.unread.update({path: x for path, x in found.unread.items() if is_input(path)})
    result.others.update({path: x for path, x in found.others.items() if is_input(path)})
    if not images:
        result.failures.append(f"{folder}: there are no images in this folder that can be read")


def identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def identities(paths: Iterable[Path]) -> Identities:
    return set(map(identity, paths))


def spelling(path: Path) -> str:
    """The same for all names that some file system would not tell apart."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def check_output(target: Path, protected: Identities, overwrite: bool) -> None:
    if target.exists() and identity(target) in protected:
        raise ValueError(f"the output {target} is an input, which is never overwritten")
    if target.is_dir():
        raise ValueError(f"the output {target} is a folder")
    if target.exists() and not overwrite:
        raise ValueError(f"the output {target} exists; pass --overwrite to replace it")


def new_sidecars(
    job: Job, protected: Identities, overwrite: bool
) -> tuple[dict[Path, bytes], list[Path]]:
    """The sidecars to write beside the output, and those to delete because they would be false.

    One that is not the input's is deleted only if it belongs to the file that is overwritten, and
    to no other image. Otherwise it gets a warning.
    """
    suffix = formats.known_suffix(job.target)
    wanted = sidecars.carried(job.source, formats.any_suffix(job.source), job.target, suffix)
    new = {path: x for path, x in wanted.items() if not path.is_file() or path.read_bytes() != x}
    for path in new:
        check_output(path, protected, overwrite)
    stale, kept = [], identities(wanted)
    for path in (x for x in sidecars.find(job.target, suffix) if identity(x) not in kept):
        if job.target.exists() and sidecars.is_geographic(path) and not _shared(path, job.target):
            stale.append(path)
        else:
            warnings.warn(
                f"{path} is not from this input, but readers may apply it to {job.target.name}",
                stacklevel=2,
            )
    return new, stale


def _shared(sidecar: Path, image: Path) -> bool:
    """Whether it may belong to another file with the same stem."""
    if sidecar.name.startswith(image.name):
        return False
    own = {image, *sidecars.find(image, formats.known_suffix(image))}
    return any(path.stem == image.stem and path not in own for path in image.parent.iterdir())
