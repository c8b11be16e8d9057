"""Checks every layer on a GPU, and then times it beside its peers. It runs from a bare checkout.

Each row is printed as it comes. A failure is reported in its row, and the run goes on. The exit
code is 1 if anything failed.
"""

import json
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import gpu_checks
import gpu_times
import torch
from common import parser
from gpu_setup import Row, Setup, Skipped

# Each part must have ended by this share of the time, so that slow compilers starve no later one.
PARTS = {
    "agreement": (gpu_checks.agreement, 0.4),
    "graph": (gpu_checks.graphs, 0.45),
    "compile": (gpu_checks.compiled, 0.6),
    "times": (gpu_times.beside_kernels, 0.8),
    "plain": (gpu_times.beside_plain_pytorch, 1.0),
}


def outcome(row: Row, deadline: float) -> dict[str, Any]:
    if time.monotonic() > deadline:
        return {"status": "skipped", "reason": "out of time; raise --minutes, or use --only"}
    try:
        with warnings.catch_warnings():
            # After such a warning, plain PyTorch would be measured in place of the kernel.
            warnings.filterwarnings("error", "the [Tt]riton kernel", RuntimeWarning)
            return {"status": "ok", **row.measure()}
    except Skipped as reason:
        return {"status": "skipped", "reason": str(reason)}
    except Exception as error:
        return {"status": "FAILED", "reason": f"{type(error).__name__}: {error}"[:2000]}


def line(record: dict[str, Any]) -> str:
    part, name, status, *_ = record.values()
    figures = [
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key}: {value}"
        for key, value in list(record.items())[3:]
    ]
    return f"{part:<10}{name:<46}{status:<8}{', '.join(figures)}"


def run(setup: Setup, parts: Iterable[str], minutes: float, path: Path | None) -> int:
    device, start, records = setup.device, time.monotonic(), []
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    about = {"device": hardware, "torch": torch.__version__, "triton": version("triton")}
    print(", ".join(f"{key} {value}" for key, value in about.items()), flush=True)
    for part in parts:
        rows, share = PARTS[part]
        for row in rows(setup):
            found = outcome(row, start + 60 * minutes * share)
            records.append({"part": part, "name": row.name, **found})
            print(line(records[-1]), flush=True)
            if path:  # After each row, so that a crash of the driver loses nothing.
                path.write_text(json.dumps(about | {"rows": records}, indent=1))
    count = partial(list.count, [x["status"] for x in records])
    print(f"{count('ok')} ok, {count('FAILED')} failed, {count('skipped')} skipped")
    return int(count("FAILED") > 0)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cuda")
    arguments.add_argument("--size", type=int, default=1024, help="the side of the main image")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--minutes", type=float, default=8, help="no row starts after these")
    arguments.add_argument("--compiler", default="inductor", help="the back end of torch.compile")
    arguments.add_argument("--json", type=Path, help="a file for the rows")
    args = arguments.parse_args(argv)
    device = torch.device(args.device)
    if device.type == "cuda" and not torch.cuda.is_available():
        arguments.error("no CUDA or ROCm device was found")
    # With TF32, the network's convolutions alone would differ from the CPU's.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        return run(Setup(device, args.size, args.compiler), args.only, args.minutes, args.json)


if __name__ == "__main__":
    sys.exit(main())
