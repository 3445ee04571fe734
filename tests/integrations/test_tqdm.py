import pytest


def test_log_block_never_joins_the_line_of_a_progress_bar(project, terminal):
    pytest.importorskip("tqdm")
    main = "import time, tqdm, lib\nfor _ in tqdm.trange(10**6, desc='bar'): time.sleep(0.01)"
    project.write({"main.py": main, "lib.py": "N = 0"})
    screen = terminal("main.py")
    screen.await_text("bar:")
    for n in range(3):
        project.edit("lib.py", f"N = {n}", f"N = {n + 1}\nM{n} = 0")
        screen.await_text(f"M{n}")
    screen.await_text("bar:")
    lines = screen.text().strip().splitlines()
    assert ["bar:" in line for line in lines] == [False] * (len(lines) - 1) + [True]
