"""Parses and runs every command but `run` and `attach`."""

import argparse
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from rewire import __version__
from rewire._bytecode.support import unsupported_reason

if TYPE_CHECKING:
    from rewire._remote.push.routes import Route


class _Parser(argparse.ArgumentParser):
    """Reports a usage error in one line."""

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
    commands.add_parser("attach", help="make a program that is already running follow saves")
    detach = commands.add_parser("detach", help="stop the watching that `attach` began")
    detach.set_defaults(command=_detach, prog=detach.prog, via=None)
    detach.add_argument("pid", type=int, metavar="PID")

    dump = commands.add_parser("dump", help="show rewritten bytecode without running it")
    dump.set_defaults(command=_dump, prog=dump.prog)
    dump.add_argument("target", metavar="FILE_OR_MODULE[:QUALNAME]")
    shown = dump.add_mutually_exclusive_group()
    shown.add_argument("--original", action="store_true", help="show the compiler's own bytecode")
    shown.add_argument(
        "--against", metavar="NEW_FILE", help="show the dispatcher and executors for this edit"
    )
    dump.add_argument("--no-live-loops", action="store_true", help="leave the loop checks out")

    push = commands.add_parser("push", help="send source to a listening or attached program")
    push.set_defaults(command=_push, prog=push.prog)
    push.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="files or folders; the default is the whole project",
    )
    mode = push.add_mutually_exclusive_group()
    mode.add_argument("--watch", action="store_true", help="go on, and push every save")
    mode.add_argument("--revert", action="store_true", help="go back to the program's own disk")
    push.add_argument("--dry-run", action="store_true", help="only show what would change")
    push.add_argument("--root", metavar="DIR", help="the local folder that is the project's root")
    push.add_argument("--log-format", choices=("text", "json"), default="text")
    push.add_argument("-q", "--quiet", action="store_true", help="log only what went wrong")
    push.add_argument("-v", "--verbose", action="store_true", help="log diffs too")

    status = commands.add_parser("status", help="list the listening programs and what was pushed")
    status.set_defaults(command=_status, prog=status.prog)
    for each in (push, status):
        each.add_argument("--pid", type=int, help="the program, if several are listening")
        each.add_argument("--via", metavar="COMMAND", help='the way there, such as "ssh host"')
        each.add_argument(
            "--remote-command", metavar="COMMAND", help="how to start rewire there, if it has no sh"
        )

    commands.add_parser("relay", help="the far end of --via").set_defaults(command=_relay)
    return parser


def run_command(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    try:
        status: int = options.command(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `rewire dump big.py | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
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


def _with_route(options: argparse.Namespace, work: "Callable[[Route], int]") -> int:
    from rewire._remote.push.protocol import PushError
    from rewire._remote.push.routes import Local, Via
    from rewire._remote.push.sender import printable

    try:
        route = Via(options.via, options.remote_command) if options.via else Local()
        try:
            return work(route)
        finally:
            route.close()
    except PushError as error:
        return _fail(options, printable(str(error)))


def _push(options: argparse.Namespace) -> int:
    from rewire._log import make_log
    from rewire._remote.push.places import project_root
    from rewire._remote.push.sender import Sender

    if options.root and not os.path.isdir(options.root):
        return _fail(options, f"--root {options.root} is not a folder")
    root = os.path.realpath(options.root) if options.root else project_root(os.getcwd())
    log = make_log(verbosity=options.verbose - options.quiet, format=options.log_format)

    def work(route: "Route") -> int:
        sender = Sender(
            route, log, root=root, targets=options.files, pid=options.pid, dry_run=options.dry_run
        )
        if options.watch:
            sender.keep_pushing()
        landed = sender.revert() if options.revert else sender.push()
        return 0 if landed else 1

    return _with_route(options, work)


def _status(options: argparse.Namespace) -> int:
    from rewire._remote.push.sender import status_lines

    def work(route: "Route") -> int:
        print(*status_lines(route, options.pid), sep="\n")
        return 0

    return _with_route(options, work)


def _detach(options: argparse.Namespace) -> int:
    from rewire._remote.push import places, protocol

    def work(route: "Route") -> int:
        if options.pid not in places.listening_sockets():
            return _fail(options, f"process {options.pid} is not attached; see `rewire status`")
        *_, last = route.exchange(protocol.message(action="detach", pid=options.pid))
        if "error" in last:
            raise protocol.PushError(f"cannot detach process {options.pid}: {last['error']}")
        print(f"process {options.pid} no longer follows saves; the edits that have landed stay")
        return 0

    return _with_route(options, work)


def _relay(options: argparse.Namespace) -> int:
    from rewire._remote.push.routes import relay

    return relay()
