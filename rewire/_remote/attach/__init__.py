"""Starts rewire in a process that runs without it, for `rewire attach`.

The command checks the process (`target`), has its main thread run `bootstrap` (`injection`), and
settles the rest over a socket (`handshake`) with a new thread of that process (`arrival`).
"""


class AttachError(Exception):
    """Ends the command, with a message of one line."""
