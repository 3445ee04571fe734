def test_callers_constants_and_closures_compile_again(live):
    helpers = """
        import numba
        STEP = 1
        @numba.njit(inline="always")
        def step(i): return i * STEP
    """
    live.write({"helpers.py": helpers})
    lib = live.load("""
        import numba, helpers
        def total(n):
            result = 0
            while n:
                result += helpers.step(n)
                n -= 1
            return result
        fast = numba.njit(cache=True)(total)
        def make(k): return numba.njit(lambda n: fast(n) + k)
        @numba.njit
        def untouched(): return 0
    """)
    closure = lib.make(100)
    assert (closure(3), lib.untouched()) == (106, 0)
    live.edit("i * STEP", "i * i * STEP", "helpers.py")
    assert closure(3) == 114
    live.replace("STEP = 1", "STEP = 2", "helpers.py")
    live.edit("fast(n) + k", "fast(n) - k")
    assert closure(3) == -72
    assert lib.untouched.signatures


def test_signatures_fixed_and_edited(live):
    lib = live.load("""
        import numba
        @numba.njit("int64(int64)")
        def fixed(x): return x + 1
        @numba.njit
        def free(x): return x
    """)
    fixed, free = lib.fixed, lib.free
    assert free(1) == 1
    live.replace("x + 1", "x + 2")
    assert not live.edit("free(x): return x", "free(x, y=5): return x + y\nNOW = free(1)").notes
    assert (fixed(1), free(1, y=2), lib.NOW) == (3, 3, 6)
    (note,) = live.edit("x + 2", "x + ''").notes
    assert note.name == "fixed" and "cannot compile" in note.reason
    live.edit("x + ''", "x + 3")
    assert fixed(1.5) == 4


def test_ufuncs_and_jitclasses_follow(live):
    lib = live.load("""
        import numba, numpy
        from numba.experimental import jitclass
        @numba.vectorize(["int64(int64)"])
        def each(x): return x + 1
        @numba.guvectorize(["void(int64[:], int64[:])"], "(n)->()")
        def first(row, out): out[0] = row[0]
        @jitclass([("n", numba.int64)])
        class Counter:
            def __init__(self): self.n = 10
            def read(self): return self.n + 1
        @numba.njit
        def caller(x): return each(x)
        row = numpy.arange(3)
    """)
    each, counter = lib.each, lib.Counter()
    assert (each(lib.row).sum(), lib.first(lib.row), counter.read()) == (6, 0, 11)
    assert lib.caller(1) == 2
    live.replace("x + 1", "x + 2")
    live.replace("row[0]", "row[2]")
    assert not live.edit("n + 1", "n + 2").notes
    assert (each(lib.row).sum(), lib.first(lib.row), counter.read()) == (9, 2, 12)
    assert lib.caller(1) == 3
    added = "def more(self): pass\n    def read"
    (note,) = live.edit("def read", added).notes
    assert "fixed the fields and methods of `Counter`" in note.reason
