"""Parses the options of `rewire run`, up to the program's name. `rewire attach` shares them."""

from __future__ import annotations

import os

from rewire._cli.program import Program
from rewire._model.settings import Settings, SettingsError

OPTIONS = {
    "--watch": ("PATH", "also watch this folder or file (repeatable)"),
    "--exclude": ("GLOB", "do not watch what matches (repeatable)"),
    "--poll": ("[SECONDS]", "look at the files at intervals instead of waiting for events"),
    "--quiet-period": ("SECONDS", "how long to wait for more files of the same save"),
    "--no-relink": ("", "send every call of changed code through the dispatcher"),
    "--no-live-loops": ("", "leave running calls and loops on their old code"),
    "--rescue": ("", "pause at any error that nothing handles, and go on after the fix"),
    "--no-rescue": ("", "never pause, not even on a terminal after an edit"),
    "--stay": ("", "when the script ends, keep its data and run the lines that you edit"),
    "--retry": (
        "MODULE:FUNCTION",
        "when it raises, wait for a save and call it again (repeatable)",
    ),
    "--plugin": ("MODULE", "load a plugin (repeatable)"),
    "--restart": (
        "[=stale|always]",
        "restart when an edit is refused, or lands only in part, or on every save",
    ),
    "--no-restart": ("", "never restart, not even a server whose own reloader is replaced"),
    "--preload": ("MODULE", "with --restart, import this only once (repeatable)"),
    "--grace-period": ("SECONDS", "with --restart, how long the program may take to stop"),
    "--subprocesses": ("", "let Python programs that `subprocess` starts follow saves too"),
    "--cluster": ("", "send the source and each save to the workers of a Dask cluster"),
    "--listen": ("", "accept source from `rewire push`"),
    "--dump": ("DIR", "write the rewritten bytecode of every version there"),
    "--log-format": ("text|json", "json writes one event a line"),
    "--log-file": ("PATH", "append the log to this file instead of writing it to stderr"),
    "--quiet": ("", "log only what went wrong"),
    "--verbose": ("", "log diffs, and why each module is or is not watched"),
}
_SHORT = {"-q": "--quiet", "-v": "--verbose"}


def parse(arguments: list[str]) -> tuple[Settings, Program] | None:
    """Return the settings and the program to run, or None for a request for help."""
    given: list[tuple[str, object]] = []
    rest = list(arguments)
    while rest and rest[0].startswith("-") and not rest[0].startswith("-m"):
        word = rest.pop(0)
        if word in ("-h", "--help"):
            return None
        if word == "--":
            break
        given.append(take_option(word, rest, OPTIONS, "run"))
    program = _take_program(rest)
    root = os.getcwd()
    folders = (root, program.folder) if program.folder else (root,)
    settings = Settings(root=root, default_folders=folders)
    settings.read_pyproject(*folders)
    for key, value in given:
        settings.set(key, value, root)
    return settings, program


def take_option(
    word: str, rest: list[str], known: dict[str, tuple[str, str]], command: str
) -> tuple[str, object]:
    """Return an option's key and value, which it may take from the words that follow."""
    flag, equals, attached = _SHORT.get(word, word).partition("=")
    if flag not in known:
        raise SettingsError(f"unknown option {flag!r}; see `rewire {command} --help`")
    key, takes = flag.removeprefix("--"), known[flag][0]
    if equals and not takes:
        raise SettingsError(f"{flag} takes no value")
    if equals:
        return key, attached
    if takes == "[SECONDS]" and rest and _is_number(rest[0]):
        return key, rest.pop(0)
    if not takes or takes.startswith("["):
        return key, True
    if not rest:
        raise SettingsError(f"{flag} needs a value: {takes}")
    return key, rest.pop(0)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return not word.isalpha()


def _take_program(rest: list[str]) -> Program:
    if not rest or rest == ["-m"]:
        raise SettingsError("name a script, or a module with -m; see `rewire run --help`")
    if rest[0] == "-m":
        return Program(rest[1], rest[2:], is_module=True)
    if rest[0].startswith("-m"):
        return Program(rest[0][2:], rest[1:], is_module=True)
    program = Program(rest[0], rest[1:], is_module=False)
    if problem := program.cannot_open():
        raise SettingsError(f"can't open file {rest[0]!r}: {problem}")
    return program


def help_for_run() -> str:
    return help_text(
        ["rewire run [options] script.py [args]", "rewire run [options] -m module [args]"],
        "Run a program as `python` does, and apply each save to it while it runs.",
        OPTIONS,
    )


def help_text(usages: list[str], purpose: str, shown: dict[str, tuple[str, str]]) -> str:
    short = {flag: f"{letter}, " for letter, flag in _SHORT.items()}
    rows = [
        (f"{short.get(flag, '')}{flag} {takes}".replace(" [=", "[="), text)
        for flag, (takes, text) in shown.items()
    ]
    width = max(len(left) for left, _ in rows)
    return "\n".join(
        [
            "usage: " + "\n       ".join(usages),
            "",
            purpose,
            "",
            "options:",
            *(f"  {left:{width}}  {text}" for left, text in rows),
            "",
            "The same settings can stand in [tool.rewire] of pyproject.toml.",
        ]
    )
