"""Running a filter over files and folders, so that nothing is lost."""

import argparse
import logging
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed
from tqdm import tqdm

from .. import _progress
from .._atomic import remove_abandoned
from .._files import formats
from .._files.document import Document
from .._files.limits import Reading
from . import outputs
from .messages import explain, warnings_about
from .outputs import Identities, Job
from .pages import Filter, filter_pages

Prepare = Callable[[Document, list[str]], Filter]
"""Gives the filter for a file. That may add remarks on the file to the list."""


def _complain(text: str) -> None:
    tqdm.write(f"torch-beltrami: {text}", file=sys.stderr)


def process(args: argparse.Namespace, prepare: Prepare, also_read: Iterable[Path] = ()) -> int:
    """Filter every input and write it. A failure stops only its own file."""
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # Failures are reported here.
    plan = outputs.plan(args.inputs, args.output)
    protected = outputs.identities([*also_read, *(job.source for job in plan.jobs)])
    claims = Counter(outputs.spelling(job.target) for job in plan.jobs)
    rank, ranks = (int(os.environ.get(*pair)) for pair in (("RANK", "0"), ("WORLD_SIZE", "1")))
    if rank == 0:
        for path, reason in (plan.unread | ({} if args.quiet else plan.others)).items():
            _complain(f"skipped {path}: {reason}")
        for failure in plan.failures:
            _complain(failure)
        for folder in {job.target.parent for job in plan.jobs}:
            remove_abandoned(folder)
    jobs, failures, existing = plan.jobs[rank::ranks], len(plan.failures), 0
    for job in _progress.bar(jobs, not args.quiet, unit="file", position=rank):
        source, target = job
        try:
            source.stat()
            if claims[outputs.spelling(target)] > 1:
                raise ValueError(f"another input would land on {target} too; filter them apart")
            if (
                args.skip_existing
                and target.is_file()
                and outputs.identity(target) not in protected
            ):
                existing += 1
                if not args.quiet:
                    _complain(f"skipped {source}: {target} exists")
                continue
            with warnings_about(source):
                remarks = _run(job, args, prepare, protected)
            if remarks and not args.quiet:
                tqdm.write(f"{source}: " + "\n  ".join(remarks))
        except Exception as error:  # Decoders raise all kinds.
            about_output = isinstance(error, OSError) and error.filename not in (None, str(source))
            reason = explain(error).removeprefix(f"{source}: ")
            _complain(reason if about_output else f"{source}: {reason}")
            failures += 1
    if args.quiet and jobs and existing == len(jobs):
        _complain("nothing was done, because every output exists already")
    return int(_any_rank(failures > 0, ranks))


def _run(job: Job, args: argparse.Namespace, prepare: Prepare, protected: Identities) -> list[str]:
    formats.true_suffix(job.source)
    outputs.check_output(job.target, protected, args.overwrite)
    beside, stale = outputs.new_sidecars(job, protected, args.overwrite)
    axis = None if args.volume and args.channel_axis == "auto" else args.channel_axis
    remarks: list[str] = []
    with formats.opened(job.source, Reading(args.max_pixels, axis)) as document:
        pages = filter_pages(document, args, prepare(document, remarks))
        with _folder(job.target.parent):
            formats.write(
                document,
                pages,
                job.target,
                beside,
                lambda: outputs.check_output(job.target, protected, args.overwrite),
            )
    for path in stale:
        path.unlink(missing_ok=True)
    return remarks


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make a folder, and remove it again if the file that it was made for fails."""
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for folder in made if "WORLD_SIZE" not in os.environ else ():  # Or a rank may need it.
                folder.rmdir()
        raise


def _any_rank(failed: bool, ranks: int) -> bool:
    """Wait for the other ranks: `torchrun` would stop them all as soon as one exits in failure."""
    if ranks == 1 or "MASTER_ADDR" not in os.environ:
        return failed
    distributed.init_process_group("gloo", timeout=timedelta(days=7))
    verdict = torch.tensor(int(failed))
    distributed.all_reduce(verdict)
    distributed.destroy_process_group()
    return bool(verdict)
