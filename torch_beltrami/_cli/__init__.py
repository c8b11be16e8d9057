"""The `torch-beltrami` command."""

import sys
from collections.abc import Sequence

from .arguments import make_parser
from .batch import explain


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if anything failed, and 2 on wrong usage."""
    args = make_parser().parse_args(argv)
    try:
        return int(args.run(args))
    except KeyboardInterrupt:
        print("torch-beltrami: interrupted", file=sys.stderr)
        return 130
    except (OSError, ValueError, TypeError, FloatingPointError, ImportError) as error:
        print(f"torch-beltrami: {explain(error)}", file=sys.stderr)
        return 1
