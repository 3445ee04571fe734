"""Picks the command. `run` is on the path of every start, so its options avoid argparse."""

import sys

from rewire._model.settings import SettingsError


def dispatch(arguments: list[str]) -> int:
    if arguments[:1] == ["attach"]:
        from rewire._cli.attach import attach_command

        return attach_command(arguments[1:])
    if arguments[:1] != ["run"]:
        from rewire._cli.commands import run_command

        return run_command(arguments)
    from rewire._cli import options, run
    from rewire._log import check_log_file

    try:
        request = options.parse(arguments[1:])
        if request and request[0].log_file:  # before a supervisor starts, which logs too
            check_log_file(request[0].log_file)
    except SettingsError as error:
        print(f"rewire run: {error}", file=sys.stderr)
        return 2
    if request is None:
        print(options.help_for_run())
        return 0
    return run.run(*request)
