"""The ``basix-tn`` command."""

import io
import os
import sys
from collections.abc import Sequence

from basix_tn_elements.cli import commands
from basix_tn_elements.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 for a failed check, or 2 for a mistake."""
    args = build_parser().parse_args(argv)
    if args.command != "run" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    try:
        status = getattr(commands, args.command)(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as under "| head"; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        print(f"basix-tn: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    if args.command == "run":
        from basix_tn_elements.cli.running import run_script

        # Its errors are its own, with a traceback.
        run_script(args.script, args.args, args.module, not args.keep_basis, args.quiet)
    return status
