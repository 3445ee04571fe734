"""Shows rewritten bytecode with explanations, for `rewire dump` and `--dump`."""

from rewire._dump.commands import show, write_version
from rewire._dump.targets import DumpError

__all__ = ["DumpError", "show", "write_version"]
