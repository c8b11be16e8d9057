"""The `torch-beltrami` command."""

import importlib
import sys
from collections.abc import Sequence

from .arguments import parse
from .messages import explain, note_on_compiling


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if anything failed, and 2 on wrong usage."""
    args = parse(sys.argv[1:] if argv is None else argv)
    module, _, function = args.run.partition(".")
    try:
        with note_on_compiling(not getattr(args, "quiet", False)):
            return int(getattr(importlib.import_module(f"{__name__}.{module}"), function)(args))
    except KeyboardInterrupt:
        print("torch-beltrami: interrupted", file=sys.stderr)
        return 130
    except (OSError, ValueError, TypeError, FloatingPointError, ImportError) as error:
        print(f"torch-beltrami: {explain(error)}", file=sys.stderr)
        return 1
