"""Running a filter over files and folders, so that nothing is lost."""

import argparse
import logging
import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import torch
from torch import distributed
from tqdm import tqdm

from .._files import formats
from .._files.document import Document, Reading
from .messages import explain, warnings_about


class Job(NamedTuple):
    source: Path
    target: Path


def plan(inputs: list[Path], output: str) -> tuple[list[Job], list[str], dict[Path, str]]:
    """Each input with its output, complaints about inputs that yield none, and files skipped."""
    place = Path(output)
    if formats.suffix_of(place) and not place.is_dir() and not output.endswith(("/", os.sep)):
        if len(inputs) > 1 or inputs[0].is_dir():
            raise ValueError(f"{output} names one file; for several inputs, give a folder to -o")
        return [Job(inputs[0], place)], [], {}
    if place.is_file():
        raise ValueError(f"{output} is a file of no known image format, and not a folder")
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if one_file and place.suffix[1:].isalpha() and not place.exists() and output[-1] not in "/\\":
        raise ValueError(
            f"{output} must end in one of {', '.join(formats.SUFFIXES)}, or in / for a folder"
        )
    jobs, complaints = [], []
    skipped: dict[Path, str] = {}
    for source in inputs:
        if not source.is_dir():
            jobs.append(Job(source, place / source.name))
            continue
        found, others = formats.survey(source)
        if source.resolve() in place.resolve().parents:  # Earlier results are no inputs.
            found = [path for path in found if place.resolve() not in path.resolve().parents]
            others = {k: x for k, x in others.items() if place.resolve() not in k.resolve().parents}
        skipped |= others
        jobs += [Job(path, place / path.relative_to(source)) for path in found]
        complaints += [] if found else [f"{source}: there are no images in this folder"]
    return (
        list({(job.source.resolve(), job.target): job for job in jobs}.values()),
        complaints,
        skipped,
    )


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def _spelling(path: Path) -> str:
    """The same for all names that some file system would not tell apart."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def check_output(target: Path, protected: set[tuple[int, int] | None], overwrite: bool) -> None:
    if target.exists() and _identity(target) in protected:
        raise ValueError(f"the output {target} is an input, which is never overwritten")
    if target.is_dir():
        raise ValueError(f"the output {target} is a folder")
    if target.exists() and not overwrite:
        raise ValueError(f"the output {target} exists; pass --overwrite to replace it")


def _new_sidecars(
    source: Path, target: Path, protected: set[tuple[int, int] | None], overwrite: bool
) -> dict[Path, bytes]:
    wanted = formats.sidecars_for(source, target)
    new = {path: x for path, x in wanted.items() if not path.is_file() or path.read_bytes() != x}
    for path in new:
        check_output(path, protected, overwrite)
    return new


def identities(paths: Iterable[Path]) -> set[tuple[int, int] | None]:
    return set(map(_identity, paths))


def process(
    args: argparse.Namespace,
    function: Callable[[Document], str | None],
    also_read: Iterable[Path] = (),
) -> int:
    """Filter every input in place in memory and write it. A failure stops only its own file.

    `function` may return a remark on the file.
    """
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Failures are reported here.
    jobs, complaints, skipped = plan(args.inputs, args.output)
    protected = identities([*also_read, *(job.source for job in jobs)])
    claims = Counter(_spelling(job.target) for job in jobs)
    reading = Reading(args.max_pixels, args.channel_axis)
    rank, ranks = (int(os.environ.get(*pair)) for pair in (("RANK", "0"), ("WORLD_SIZE", "1")))
    for complaint in complaints if rank == 0 else []:
        print(f"torch-beltrami: {complaint}", file=sys.stderr)
    for path, reason in skipped.items() if rank == 0 and not args.quiet else ():
        print(f"torch-beltrami: skipped {path}: {reason}", file=sys.stderr)
    if args.volume and args.channel_axis == "auto":
        reading = reading._replace(channel_axis=None)
    failures = len(complaints)
    for source, target in tqdm(jobs[rank::ranks], unit="file", position=rank, disable=args.quiet):
        try:
            source.stat()
            if claims[_spelling(target)] > 1:
                raise ValueError(f"another input would land on {target} too; filter them apart")
            if args.skip_existing and target.is_file() and _identity(target) not in protected:
                if not args.quiet:
                    tqdm.write(
                        f"torch-beltrami: skipped {source}: {target} exists", file=sys.stderr
                    )
                continue
            check_output(target, protected, args.overwrite)
            with warnings_about(source):
                beside = _new_sidecars(source, target, protected, args.overwrite)
                document = formats.read(source, reading)
                remark = function(document)
                target.parent.mkdir(parents=True, exist_ok=True)
                check_output(target, protected, args.overwrite)  # Time has passed.
                formats.write(document, target, beside)
            if remark and not args.quiet:
                tqdm.write(f"{source}: {remark}")
        except Exception as error:  # Decoders raise all kinds.
            reason = explain(error).removeprefix(f"{source}: ")
            tqdm.write(f"torch-beltrami: {source}: {reason}", file=sys.stderr)
            failures += 1
    return int(_any_rank(failures > 0, ranks))


def _any_rank(failed: bool, ranks: int) -> bool:
    """Wait for the other ranks: `torchrun` would stop them all as soon as one exits in failure."""
    if ranks == 1 or "MASTER_ADDR" not in os.environ:
        return failed
    distributed.init_process_group("gloo", timeout=timedelta(days=7))
    verdict = torch.tensor(int(failed))
    distributed.all_reduce(verdict)
    distributed.destroy_process_group()
    return bool(verdict)
