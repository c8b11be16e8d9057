"""Versioned files of tensors and plain values, which load without running any code."""

import io
import zipfile
from typing import Any

import torch

from .._atomic import PathLike, atomic_write

VERSIONS = {"model": 1, "checkpoint": 1}


def write(kind: str, content: dict[str, Any], path: PathLike) -> None:
    data = io.BytesIO()  # Given a file, PyTorch would report a full disk as an internal error.
    torch.save({"format": f"torch-beltrami {kind}", "version": VERSIONS[kind], **content}, data)
    with atomic_write(path) as file:
        file.write(data.getbuffer())


def read(kind: str, path: PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            # torch.load skips the checksums, and would take a flipped bit for a weight.
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {member}")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a torch-beltrami {kind}") from error
    known = isinstance(content, dict) and content.get("format") == f"torch-beltrami {kind}"
    if not known or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} is not a torch-beltrami {kind}")
    if content["version"] > VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {content['version']}, newer than the {VERSIONS[kind]} "
            "that this release reads; upgrade torch-beltrami"
        )
    return content
