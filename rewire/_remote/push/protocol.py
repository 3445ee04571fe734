"""Defines the exchange between `rewire push` and a listening program: one JSON object a line.

The sender writes one request:

    {"version": 1, "action": "push", "files": {"pkg/a.py": BASE64}, "dry_run": false}
    {"version": 1, "action": "revert", "files": {}}
    {"version": 1, "action": "status"}
    {"version": 1, "action": "log"}
    {"version": 1, "action": "detach"}

The program answers with any number of `{"accepted": ...}` and `{"event": ...}`, and then with one
of `{"landed": bool}`, `{"status": ...}`, `{"detached": bool}` and `{"error": text}`. Each carries
the version too. Only an attached program knows "log" and "detach". It answers "log" with its events
until it ends or is detached.
"""

from rewire._remote.channels.link import Message

VERSION = 1
MAX_REQUEST_BYTES = 16 * 1024 * 1024
TOO_LARGE = f"the message is larger than {MAX_REQUEST_BYTES // 1024**2} MiB"


class PushError(Exception):
    """Ends a push, with a message of one line for the sender."""


def message(**fields: object) -> Message:
    return {"version": VERSION, **fields}


def check_version(received: Message) -> None:
    version = received.get("version")
    if type(version) is not int or version != VERSION:
        raise PushError(
            f"this rewire speaks version {VERSION} of the exchange, and the other side "
            f"{version!r:.40}; install the same release on both"
        )


def is_last(reply: Message) -> bool:
    return "accepted" not in reply and "event" not in reply
