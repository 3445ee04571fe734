"""Checks and holds the settings from the command line, pyproject.toml or a call of `watch`."""

from __future__ import annotations

import os

from rewire._model.paths import content_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any, Literal

DEFAULT_POLL_SECONDS = 0.5
ENVIRONMENT_FILES = (".env", ".env.*", "*.env", ".flaskenv")
TAKEOVER_VARIABLE = "REWIRE_REPLACES_RELOADER"
"""Set for a command that is started again, since its program has asked for a server's reloader."""


class SettingsError(ValueError):
    """Rejects a setting, with a message of one line that names it."""


class Settings:
    """Holds the settings of a session.

    It is not a dataclass, because importing `dataclasses` would slow every start.
    """

    root: str = ""
    """The project's root: the working directory at the start."""
    default_folders: tuple[str, ...] = ()
    """Watched without being asked for, unless they are part of a Python installation."""
    watch: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    poll: float | None = None
    quiet_period: float | None = None
    relink: bool = True
    live_loops: bool = True
    verbosity: int = 0
    log_format: Literal["text", "json"] = "text"
    log_file: str | None = None
    dump: str | None = None
    rescue: bool | None = None
    """With None, errors pause once an edit has landed, and only on a terminal."""
    on_terminal: bool | None = None
    """Whether the first process had a terminal for stdin and stderr. The session finds out."""
    stay: bool = False
    retry: tuple[str, ...] = ()
    plugins: tuple[str, ...] = ()
    restart: Literal["never", "refused", "stale", "always"] = "never"
    may_restart_servers: bool = True
    """Whether `restart` becomes "stale" when a server's own reloader is switched off."""
    replaces_reloader: bool = False
    """Whether the program was started again for that reason."""
    preload: tuple[str, ...] = ()
    grace_period: float = 5.0
    listen: bool = False
    subprocesses: bool = False
    cluster: bool = False
    library_folders: tuple[str, ...] = ()
    """Where `rewire attach` has rewire's libraries, which the program's environment may lack."""

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def set(self, key: str, value: object, folder: str) -> None:
        """Check and store a value as the user wrote it. Lists grow; paths start at `folder`."""
        field = key.replace("-", "_")
        if field in ("no_relink", "no_live_loops", "no_rescue"):
            setattr(self, field.removeprefix("no_"), not _flag(key, value))
        elif field in (
            "relink",
            "live_loops",
            "listen",
            "rescue",
            "stay",
            "subprocesses",
            "cluster",
        ):
            setattr(self, field, _flag(key, value))
        elif field in ("quiet", "verbose"):
            if _flag(key, value):
                self.verbosity = 1 if field == "verbose" else -1
        elif field == "watch":
            self.watch += tuple(_existing(path, folder) for path in _texts(key, value))
        elif field == "exclude":
            self.exclude += tuple(_pattern(glob, folder) for glob in _texts(key, value))
        elif field == "retry":
            self.retry += tuple(_function_name(name) for name in _texts(key, value))
        elif field in ("plugin", "plugins"):
            self.plugins += _texts(key, value)
        elif field == "preload":
            self.preload += _texts(key, value)
        elif field == "poll" and isinstance(value, bool):
            self.poll = DEFAULT_POLL_SECONDS if value else None
        elif field in ("poll", "quiet_period", "grace_period"):
            setattr(self, field, seconds_from(key, value, allow_zero=field != "poll"))
        elif field == "log_format":
            self.log_format = _choice(key, value, "text", "json")
        elif field == "restart":
            value = "refused" if value is True else "never" if value is False else value
            self.restart = _choice(key, value, "never", "refused", "stale", "always")
            self.may_restart_servers = self.restart != "never"
        elif field == "no_restart":
            if _flag(key, value):
                self.set("restart", False, folder)
        elif field == "dump":
            self.dump = _path(key, value, folder, "folder")
        elif field == "log_file":
            self.log_file = _path(key, value, folder, "file")
        else:
            raise SettingsError(f"unknown setting {key!r}")

    def read_pyproject(self, *starts: str) -> None:
        """Take `[tool.rewire]` from the nearest pyproject.toml above the first start with one."""
        for folder in (folder for start in starts for folder in ancestors(start)):
            file = os.path.join(folder, "pyproject.toml")
            if (content := content_of(file)) is None:
                continue
            try:
                for key, value in _rewire_table(content).items():
                    self.set(key, value, folder)
            except ValueError as error:
                raise SettingsError(f"{file}: [tool.rewire]: {error}") from None
            return


def ancestors(folder: str) -> Iterator[str]:
    """Yield the folder itself, and each one above it."""
    while True:
        yield folder
        if folder == (folder := os.path.dirname(folder)):
            return


def _rewire_table(content: bytes) -> dict[str, object]:
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell's `>` writes it
        content = content.decode("utf-16").encode()
    content = content.removeprefix(b"\xef\xbb\xbf")
    # Importing the parser takes longer than the rest of a start, so look for a sign of the table.
    keys = (line.partition(b"=")[0].strip() for line in content.splitlines() if b"rewire" in line)
    if not any(key.startswith((b"[", b"tool", b"rewire")) for key in keys):
        return {}
    import tomllib

    tools = tomllib.loads(content.decode()).get("tool")
    table = tools.get("rewire", {}) if isinstance(tools, dict) else {}
    if not isinstance(table, dict):
        raise SettingsError("it must be a table")
    return table


def _flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise SettingsError(f"{key} must be true or false, not {value!r}")
    return value


def _texts(key: str, value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    texts: tuple[Any, ...] = tuple(
        os.fspath(item) if isinstance(item, os.PathLike) else item for item in items
    )
    if not all(isinstance(text, str) and text for text in texts):
        raise SettingsError(f"{key} must be a text or a list of texts, not {value!r}")
    return texts


def seconds_from(key: str, value: Any, *, allow_zero: bool) -> float:
    try:
        seconds = -1.0 if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        seconds = -1.0
    if not (0 < seconds <= 86_400 or (seconds == 0 and allow_zero)):
        raise SettingsError(f"{key} must be a positive number of seconds, not {value!r}")
    return seconds


def _choice(key: str, value: object, *choices: str) -> Any:
    if value not in choices:
        raise SettingsError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    return value


def _path(key: str, value: object, folder: str, kind: str) -> str:
    if not isinstance(value, str | os.PathLike) or not value:
        raise SettingsError(f"{key} must be a {kind}, not {value!r}")
    return os.path.join(folder, value)


def _existing(path: str, folder: str) -> str:
    absolute = os.path.normpath(os.path.join(folder, os.path.expanduser(path)))
    if not os.path.exists(absolute):
        raise SettingsError(f"cannot watch {path!r}: no such file or folder")
    return absolute


def _pattern(glob: str, folder: str) -> str:
    """Tie a glob to its folder if it has a slash inside, as .gitignore does."""
    glob = glob.replace(os.sep, "/").rstrip("/")
    if "/" not in glob or os.path.isabs(glob):
        return glob
    if glob.startswith("*"):
        return glob
    literal = os.path.realpath(folder).replace("[", "[[]")
    return os.path.normpath(os.path.join(literal, glob))


def _function_name(name: str) -> str:
    module, _, function = name.rpartition(":")
    if not module or not all(part.isidentifier() for part in function.split(".")):
        raise SettingsError(f"retry needs MODULE:FUNCTION, not {name!r}")
    return name
