import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
from harness import CHECKOUT


def needs(library):
    return pytest.mark.skipif(not find_spec(library), reason=f"{library} is not installed")


@needs("torch")
def test_training_run_takes_a_layer_and_goes_on(project):
    shutil.copy(CHECKOUT / "fixtures/training/train.py", project.root)
    program = project.start("train.py")
    program.line("step 200: ")
    text = (project.root / "train.py").read_text()
    text = text.replace("self.last = ", "self.middle = nn.Linear(width, width); self.last = ")
    project.write({"train.py": text.replace("self.last(x)", "self.last(self.middle(x))")})
    assert [note["code"] for note in program.reloaded()["notes"]] == ["torch-optimizer"]
    assert not program.line("with 61 weights").startswith("step 200:")


@needs("pygame")
def test_game_goes_on_with_an_edited_ball(project):
    shutil.copy(CHECKOUT / "fixtures/game/game.py", project.root)
    program = project.start("game.py", env={"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy"})
    program.line("Playing")
    project.edit("game.py", "radius = 10", "radius = 25")
    assert program.reloaded()["notes"] == []
    project.edit("game.py", "self.x += self.dx", "print('radius', self.radius)")
    assert program.line("radius") == "radius 25"


@needs("torch")
@pytest.mark.timeout(400)
def test_torch_makes_the_same_graphs_as_without_rewire():
    command = [sys.executable, CHECKOUT / "tools/invisible.py", "torch", "-j", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and " 0 faults" in done.stdout, done.stdout + done.stderr
