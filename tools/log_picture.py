"""Make docs/log.svg: run a small program under rewire, edit it, and draw the terminal."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rich.console import CONSOLE_SVG_FORMAT, Console
from rich.text import Text

CHECKOUT = Path(__file__).resolve().parent.parent
WIDTH = 84
SHOP = """\
import sys
from cart import Cart

cart = Cart()
for _ in sys.stdin:
    cart.items += 1
    print(cart.summary(), flush=True)
"""
CART = """\
PRICE = 4


class Cart:
    def __init__(self):
        self.items = 0

    def summary(self):
        return f"{self.items} in the cart"

    def debug(self):
        return vars(self)
"""
SAVES = [
    [
        ('in the cart"', 'in the cart, ${self.total()} to pay"'),
        (
            "debug(self):\n        return vars(self)",
            "total(self):\n        return self.items * PRICE",
        ),
    ],
    [("self.items * PRICE", "self.items * * PRICE")],
    [("* * PRICE", "* PRICE - DISCOUNT"), ("PRICE = 4\n", "PRICE = 4\nDISCOUNT = 10\n")],
]


def record(folder: Path) -> str:
    (folder / "shop.py").write_text(SHOP)
    cart = folder / "cart.py"
    cart.write_text(CART)
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    environment |= {"PYTHONPATH": str(CHECKOUT), "FORCE_COLOR": "1", "TERM": "xterm"}
    with subprocess.Popen(
        [sys.executable, "-m", "rewire", "run", "shop.py"],
        cwd=folder,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    ) as program:
        assert program.stdin is not None and program.stdout is not None
        shown = ["\x1b[1m$ rewire run shop.py\x1b[0m\n"]
        for replacements in [*SAVES, []]:
            for _ in range(2):
                print(file=program.stdin, flush=True)
                shown.append(program.stdout.readline())
                while shown[-1] and "in the cart" not in shown[-1]:
                    shown.append(program.stdout.readline())
            if replacements:
                time.sleep(1)  # as a person would, so that the time shown is that of a warm reload
                source = cart.read_text()
                for old, new in replacements:
                    source = source.replace(old, new)
                cart.write_text(source)
                shown.append(program.stdout.readline())  # a block is written in one piece
    if program.returncode:
        sys.exit("".join(shown))
    return "".join(shown).rstrip()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        transcript = record(Path(folder))
    console = Console(record=True, width=WIDTH, color_system="standard")
    console.print(Text.from_ansi(transcript))
    # The picture must not fetch a font.
    template = re.sub(r"@font-face \{\{.*?\}\}\s*", "", CONSOLE_SVG_FORMAT, flags=re.DOTALL)
    template = template.replace("<svg ", '<svg xml:space="preserve" ')  # or indentation is lost
    console.save_svg(str(CHECKOUT / "docs/log.svg"), title="rewire", code_format=template)


if __name__ == "__main__":
    main()
