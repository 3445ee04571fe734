"""What a running call has made of a global that an edit gives a new value."""

import threading

import pytest
from harness import PATIENCE


@pytest.mark.parametrize(
    ("statement", "is_named"),
    [
        ("made = App(ROUTES)", True),
        ("made = App(conf.PORT)", True),
        ("made = PORT * 2", True),
        ("made = App(OTHER)", False),
        ("made = PORT; made += 1", False),
        ("made = lambda: PORT", False),
    ],
)
def test_a_local_that_was_made_of_the_old_value_is_named(live, statement, is_named):
    live.write({"conf.py": "ROUTES = [1]\nPORT = 1\nOTHER = 0"})
    lib = live.load(f"""
        import conf
        from conf import ROUTES, PORT, OTHER
        class App:
            def __init__(self, given): self.text = repr(given)
        def main(begun, done):
            {statement}
            begun.set()
            done.wait()
    """)
    begun, done = threading.Event(), threading.Event()
    thread = threading.Thread(target=lib.main, args=(begun, done))
    thread.start()
    try:
        assert begun.wait(PATIENCE)
        notes = live.save("ROUTES = [1, 2]\nPORT = 2\nOTHER = 0", "conf.py").notes
    finally:
        done.set()
        thread.join()
    assert [(n.code, n.name, n.line) for n in notes] == [("passed-statement", "made", 6)] * is_named


def test_a_lambda_that_lives_on_reads_the_new_value_and_one_that_is_spent_is_named(live):
    lib = live.load("""
        import functools, os
        LIMIT = 1
        JOBS = functools.partial(print).keywords
        def every(job): JOBS.update(job=job, pid=os.getpid())
        every(lambda: LIMIT)
    """)
    assert not live.edit("1", "2").notes and lib.JOBS["job"]() == 2
    live.edit("every(lambda: LIMIT)", "every(lambda: LIMIT)\nprint(*map(lambda n: LIMIT, [0]))")
    assert [note.line for note in live.edit("2", "3").notes] == [6]
