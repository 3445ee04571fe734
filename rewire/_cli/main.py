"""Picks the command. Only `run` is on the path of every start, so only it avoids argparse."""

import sys

from rewire._model.settings import SettingsError


def dispatch(arguments: list[str]) -> int:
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
        print(options.help_text())
        return 0
    return run.run(*request)
