"""Tells the calls that last from those that end within a moment."""

import time
from collections.abc import Callable, Iterable
from types import FrameType

from rewire._bytecode.definitions import MODULE
from rewire._bytecode.stepping import Waiting

SHORT_CALL = 0.02
SHORT_REQUEST = 1.0
"""The patience where a note would restart the program, which a request under way is not worth."""


def lasting_calls(
    find: Callable[[], Iterable[Waiting]], here: set[FrameType], patience: float
) -> list[Waiting]:
    """Return the calls that `find` gives both now and later. Those `here` cannot end meanwhile."""
    started, lasting = time.monotonic(), list(find())
    while others := [each.frame for each in lasting if each.frame not in here]:
        is_in_a_function = any(frame.f_code.co_name != MODULE for frame in others)
        if time.monotonic() - started > (patience if is_in_a_function else SHORT_CALL):
            break
        time.sleep(0.002)
        known = {each.frame for each in lasting}
        lasting = [each for each in find() if each.frame in known]
    return lasting
