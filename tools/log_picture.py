"""Make docs/log.svg: run the demo on a terminal, edit it, mistype, fix that, and draw it all."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pexpect
from rich.console import CONSOLE_SVG_FORMAT, Console
from rich.text import Text

CHECKOUT = Path(__file__).resolve().parent.parent
WIDTH = 104
# Each replacement, and what the terminal shows before the next one is saved.
SAVES = [
    ("+= 1 ", "+= 10 ", r"reloaded(.*count is \d+\r\n){2}"),
    ("+= 10 ", "+= stepp ", r"let the error through.*?\n"),
    ("+= stepp ", "+= 100 ", r"resumed(.*count is \d+\r\n){2}"),
]


def record(folder: Path) -> str:
    demo = Path(shutil.copy(CHECKOUT / "fixtures/demo/demo.py", folder))
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    environment |= {"PYTHONPATH": str(CHECKOUT), "TERM": "xterm"}
    command = ["-m", "rewire", "run", "demo.py"]
    with pexpect.spawn(
        sys.executable, command, cwd=folder, env=environment, encoding="utf-8"
    ) as terminal:
        terminal.setwinsize(50, WIDTH)
        terminal.expect(r"count is 1.*count is 2\r\n")  # its first line names the temporary folder
        shown = ["\x1b[1m$ rewire run demo.py\x1b[0m\n", terminal.after]
        for old, new, awaited in SAVES:
            demo.write_text(demo.read_text().replace(old, new))
            terminal.expect(awaited)
            shown += [terminal.before, terminal.after]
    return "".join(shown).replace("\r\n", "\n").rstrip()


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
