"""Every command but `run`."""

import argparse
import os
import sys
from typing import NoReturn

from rewire import __version__
from rewire._code.support import unsupported_reason


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see `{self.prog} --help`\n")


def _parser() -> _Parser:
    parser = _Parser(
        prog="rewire",
        description="Edit a running Python program, save, and it goes on with the new code.",
    )
    parser.add_argument("--version", action="version", version=f"rewire {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands.add_parser("run", help="run a program and apply each save to it")

    dump = commands.add_parser("dump", help="show rewritten bytecode without running it")
    dump.set_defaults(command=_dump, prog=dump.prog)
    dump.add_argument("target", metavar="FILE_OR_MODULE[:QUALNAME]")
    shown = dump.add_mutually_exclusive_group()
    shown.add_argument("--original", action="store_true", help="show the compiler's own bytecode")
    shown.add_argument(
        "--against", metavar="NEW_FILE", help="show the dispatcher and executors for this edit"
    )
    dump.add_argument("--no-live-loops", action="store_true", help="leave the loop checks out")
    return parser


def run_command(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    try:
        status: int = options.command(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `rewire dump big.py | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status


def _fail(options: argparse.Namespace, problem: object) -> int:
    print(f"{options.prog}: {problem}", file=sys.stderr)
    return 2


def _dump(options: argparse.Namespace) -> int:
    if reason := unsupported_reason():
        return _fail(options, reason)
    from rewire._dump import DumpError, show

    if not sys.flags.safe_path:
        sys.path[0] = os.getcwd()  # find a module as `rewire run -m` would
    try:
        show(
            options.target,
            original=options.original,
            against=options.against,
            live_loops=not options.no_live_loops,
        )
    except DumpError as error:
        return _fail(options, error)
    return 0
