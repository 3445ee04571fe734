"""The `rewire` command."""

import sys

from rewire import _own_imports


def main() -> int:
    _own_imports.install()
    from rewire._cli.main import dispatch

    return dispatch(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
