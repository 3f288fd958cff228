"""The ``basix-tn`` command."""

import io
import os
import sys
from collections.abc import Sequence

from basix_tn_elements.cli import hooks, report, running
from basix_tn_elements.cli.parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 for a failed check, or 2 for a mistake."""
    args = parse(list(sys.argv[1:] if argv is None else argv))
    if args.command != "run" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    try:
        if args.command == "run":
            running.check(args.script, args.module)
        else:
            from basix_tn_elements.cli import commands  # late, since it loads NumPy

            status = getattr(commands, args.command)(args)
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # as under "| head"; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        print(f"basix-tn: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    hooks.prepare(not args.keep_basis, args.solver == "auto")
    if not args.quiet:
        report.Report(args.solver == "auto")
    running.run_script(args.script, args.args, args.module)  # its errors are its own
    return 0
