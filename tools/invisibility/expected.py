"""The tests whose outcome may differ, because they inspect the bytecode itself."""

INSPECT_BYTECODE: dict[str, str] = {}
