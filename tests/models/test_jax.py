import threading

import pytest

from rewire._loading import recording

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.filterwarnings("ignore")

PARTS = """
    import functools, jax, equinox as eqx, jax.numpy as jnp
    import config
    SHIFT = 0.0
    TABLE = {"gain": 1.0}
    UNUSED = 1
    traced = []
    def act(x, power=1):
        traced.append("act")
        return (x * 2.0 * TABLE["gain"] + SHIFT * x + config.BIAS * x) ** power
    def other(x):
        traced.append("other")
        return x - 7
    def report(): return "old"
    @jax.custom_vjp
    def custom(x): return act(x)
    custom.defvjp(lambda x: (act(x), None), lambda _, g: (act(g),))
    def body(carry, _): return act(carry), None
    inner = jax.jit(act)
"""
USES = {
    "jit": "jax.jit(act)",
    "grad": "jax.jit(jax.grad(act))",
    "nested": "(inner(1.0), jax.jit(lambda x: inner(x)))[1]",
    "scan": "lambda x: jax.lax.scan(body, x, length=1)[0]",
    "cached scan": "(jax.lax.scan(body, 1.0, length=1), jax.jit(lambda x: jax.lax.scan(body, x, length=1)[0]))[1]",  # noqa: E501
    "cond": "lambda x: jax.lax.cond(True, act, jnp.sin, x)",
    "remat": "jax.checkpoint(act)",
    "custom_vjp": "jax.grad(jax.jit(custom))",
    "filter_jit": "eqx.filter_jit(act)",
    "vmap": "lambda x, f=jax.jit(jax.vmap(act)): f(jnp.full(1, x))[0]",
}
EDITS = [
    ("2.0 *", "3.0 *", "lib.py", 3),
    ("SHIFT = 0.0", "SHIFT = 1.0", "lib.py", 4),
    ('"gain": 1.0', '"gain": 2.0', "lib.py", 7),
    ("0.0", "1.0", "config.py", 8),
]


def codes(outcome):
    return [(note.name, note.code) for note in outcome.notes]


@pytest.fixture(autouse=True)
def after_a_first_save(live):
    """jax has run in this process before rewire, so the first save empties all its caches."""
    live.load("X = 1", "first")
    live.edit("1", "2", "first.py")


@pytest.fixture
def lib(live):
    live.write({"config.py": "BIAS = 0.0"})
    return live.load(PARTS)


@pytest.fixture
def compiles():
    found = []

    def listen(event, seconds, **details):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("use", USES)
def test_trace_follows_a_function_a_constant_and_a_table(live, lib, use):
    step = eval(USES[use], vars(lib))
    assert step(jnp.float32(1)) == step(1.0) == 2
    for old, new, file, expected in EDITS:
        assert codes(live.edit(old, new, file)) == []
        assert step(jnp.float32(1)) == step(1.0) == expected


def test_trace_follows_where_no_calls_are_recorded(live, lib):
    recording.disable()  # as torch's compiler has it
    assert lib.inner(1.0) == 2
    for old, new, file, expected in EDITS:
        live.edit(old, new, file)
        assert lib.inner(1.0) == expected


def test_edit_elsewhere_costs_no_trace_and_no_compile(live, lib, compiles):
    step, other = jax.jit(lib.act), jax.jit(lib.other)
    step(1.0), other(1.0)
    del lib.traced[:], compiles[:]
    for old, new in ("old", "new"), ("UNUSED = 1", "UNUSED = 2"), ("def act", "\n\ndef act"):
        live.edit(old, new)
        step(1.0), other(1.0)
    assert lib.traced == compiles == []
    live.edit("x - 7", "x - 8")
    step(1.0), other(1.0)
    assert lib.traced == ["other"] and len(compiles) == 1


def test_what_was_traced_before_rewire_follows(project):
    main = """
        import pathlib, lib, rewire
        lib.f(1.0)
        rewire.watch(automatic=False)
        file = pathlib.Path("lib.py")
        file.write_text(file.read_text().replace("2", "3"))
        print(rewire.reload().landed, lib.f(1.0))
    """
    project.write({"main.py": main, "lib.py": "import jax\n@jax.jit\ndef f(x): return x * 2"})
    assert project.python("main.py").line() == "True 3.0"


def test_rejected_save_leaves_the_old_trace(live, lib):
    assert lib.inner(1.0) == 2
    live.replace("2.0 *", "3.0 *")
    live.edit("inner = jax.jit(act)", "inner = jax.jit(act)\nassert inner(1.0) != 3", lands=False)
    assert lib.inner(1.0) == 2


def test_default_attribute_and_held_table_follow(live):
    lib = live.load("""
        import functools, jax
        RATE = 1
        OPTIONS = {}
        OPTIONS["a"] = 10
        class Model:
            BIAS = 100
            def __init__(self): self.scale = 1000
            @functools.partial(jax.jit, static_argnums=0)
            def apply(self, x, rate=RATE): return x + rate + self.BIAS + self.scale
        def make(options): return jax.jit(lambda x: x + options["a"])
    """)
    model, step = lib.Model(), lib.make(lib.OPTIONS)
    assert model.apply(0) + step(0) == 1111
    for n, (old, new) in enumerate(
        [("= 1\n", "= 2\n"), ("= 10\n", "= 20\n"), ("100\n", "200\n"), ("1000", "2000")]
    ):
        assert codes(live.edit(old, new)) == []
        assert model.apply(0) + step(0) == 1111 + int("1" * (n + 1))


def test_save_in_the_middle_of_a_trace_is_not_lost(live):
    lib = live.load(
        "import jax\ndef f(x): return x + 1\n@jax.jit\ndef step(x): return [f(x), wait()][0]"
    )
    edits = [threading.Thread(target=live.edit, args=("+ 1", "+ 2"))]

    def wait():
        while edits:
            (thread := edits.pop()).start()
            thread.join()

    lib.wait = wait
    lib.step(0)
    assert lib.step(0) == 2


def test_new_static_parameter_is_known_to_jit(live):
    source = "import functools, jax\n@functools.partial(jax.jit, static_argnames='n')\n"
    lib = live.load(source + "def f(x, n): return x + len(range(n))")
    assert lib.f(0, 2) == 2
    assert codes(live.edit("(x, n): return x", "(x, y, n): return x + y")) == []
    assert lib.f(0, 1, 2) == 3


def test_executable_that_was_compiled_ahead_of_time_is_named(live, lib):
    compiled = jax.jit(lib.act).lower(1.0).compile()
    assert codes(live.edit("old", "new")) == []
    assert codes(live.edit("2.0 *", "3.0 *")) == [("act", "jax-compiled")]
    assert compiled(1.0) == 2 and jax.jit(lib.act).lower(1.0).compile()(1.0) == 3


def test_script_follows_a_local_that_its_jitted_closure_reads(project):
    main = """
        import sys, jax
        def main():
            rate = 1
            @jax.jit
            def step(x):
                print("traced")
                return x * rate
            for line in sys.stdin:
                print("=", step(1), "old")
        main()
    """
    project.write({"main.py": main})
    program = project.start("main.py")
    assert program.ask("") == "1 old"
    for old, new, answer in ("old", "new", "1 new"), ("rate = 1", "rate = 2", "2 new"):
        project.edit("main.py", old, new)
        assert program.reloaded()["notes"] == []
        assert program.ask("") == answer
    assert program.stdout.count("traced") == 2


NNX = """
    import jax, optax
    from flax import nnx
    class Net(nnx.Module):
        def __init__(self, width, *, rngs):
            self.one = nnx.Linear(2, width, rngs=rngs)
            self.drop = nnx.Dropout(0.5, rngs=rngs)
            # here
        def __call__(self, x): return self.drop(self.one(x))
        # method
    def make(width):
        model = Net(width, rngs=nnx.Rngs(0))
        return model, nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)
    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: (m(jax.numpy.ones(2)) ** 2).sum())(model)
        optimizer.update(model, grads)
        return loss
"""


def shapes(tree):
    return [(path, jnp.shape(leaf)) for path, leaf in jax.tree_util.tree_leaves_with_path(tree)]


def test_nnx_module_and_its_optimizer_take_a_layer_and_train_it(live):
    lib = live.load(NNX)
    model, optimizer = lib.make(3)
    lib.step(model, optimizer)
    model.eval()
    kernel, moment = model.one.kernel[...], optimizer.opt_state[0].mu["one"]["kernel"][...]
    live.replace("# method", "def size(self): return self.n")
    live.replace("self.one(x)", "self.two(self.one(x))")
    new = "self.two = nnx.Linear(width, 5, rngs=rngs); self.n = 5; self.d = nnx.Dropout(0.1)"
    assert codes(live.edit("# here", new)) == []
    assert shapes((model, optimizer)) == shapes(lib.make(3))
    assert model.size() == 5 and model.d.deterministic and (model.one.kernel[...] == kernel).all()
    assert (optimizer.opt_state[0].mu["one"]["kernel"][...] == moment).all()
    new_kernel = model.two.kernel[...]
    lib.step(model, optimizer)
    assert (model.two.kernel[...] != new_kernel).any()


def test_nnx_layer_of_another_size_is_named_and_a_renamed_one_is_kept(live):
    lib = live.load(NNX)
    model, optimizer = lib.make(3)
    layer = model.one
    assert codes(live.save(NNX.replace("self.one", "self.first"))) == []
    assert codes(live.edit("(2, width", "(4, width")) == [("Net.first", "jax-kept-weights")]
    assert model.first is layer and jnp.isfinite(lib.step(model, optimizer))


EQUINOX = """
    import equinox as eqx, jax, optax
    class Net(eqx.Module):
        one: eqx.nn.Linear
        # field
        def __init__(self, width, key):
            first, second = jax.random.split(key)
            self.one = eqx.nn.Linear(2, width, key=first)
            # here
        def __call__(self, x): return self.one(x)
        # method
    adam = optax.adam(0.1)
    def make(width):
        model = Net(width, jax.random.key(0))
        return model, adam.init(eqx.filter(model, eqx.is_array))
    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: (m(jax.numpy.ones(2)) ** 2).sum())(model)
        updates, state = adam.update(grads, state)
        return eqx.apply_updates(model, updates), state
"""


def add_layer(live, name):
    live.replace("# field", f"{name}: eqx.nn.MLP\n    # field")
    live.replace("self.one(x)", f"self.{name}(self.one(x))")
    layer = f"self.{name} = eqx.nn.MLP(width, width, 4, 1, key=second)\n        # here"
    return live.edit("# here", layer)


def test_equinox_module_and_its_optimizer_take_a_layer_and_train_it(live):
    lib = live.load(EQUINOX)
    model, state = lib.step(*lib.make(3))
    weight = model.one.weight
    assert codes(add_layer(live, "two")) == []
    assert jax.tree.structure((model, state)) == jax.tree.structure(lib.make(3))
    assert model.one.weight is weight and not state[0].nu.two.layers[0].weight.any()
    trained, state = lib.step(model, state)
    assert (trained.two.layers[1].bias != model.two.layers[1].bias).all()


def test_equinox_module_takes_methods_and_fields(live):
    source = "import equinox as eqx, jax\nclass Scale(eqx.Module):\n    gain: jax.Array\n    # here"
    lib = live.load(source + "\n@jax.jit\ndef apply(scale): return scale.gain")
    scale = lib.Scale(jnp.ones(()))
    assert lib.apply(scale) == 1
    live.replace("scale.gain", "scale.total()")
    fields = "bias: float = 2.0\n    n: int = eqx.field(static=True, default=3)\n"
    method = "    def total(self): return self.gain + self.bias + len(range(self.n))"
    assert codes(live.edit("# here", fields + method)) == []
    assert lib.apply(scale) == 6 and lib.apply(lib.Scale(jnp.ones(()), 0.0, n=1)) == 2
    live.replace(" + self.bias", "")
    assert codes(live.edit("bias: float = 2.0", "")) == []
    assert lib.apply(scale) == 4 and jax.tree.leaves(scale) == [1]


@pytest.mark.parametrize("library", ["nnx", "equinox"])
def test_layers_arrive_while_another_thread_trains(live, library):
    lib = live.load(NNX if library == "nnx" else EQUINOX)
    errors, stop, stepped = [], threading.Event(), threading.Event()

    def train(state):
        try:
            while not stop.is_set():
                result = lib.step(*state)
                state = result if library == "equinox" else state
                stepped.set()
        except Exception as error:
            errors.append(error)
            stop.set()

    thread = threading.Thread(target=train, args=(lib.make(3),))
    thread.start()
    try:
        for name in "a", "b", "":
            for _ in range(3):
                stepped.clear()
                while not (stepped.wait(0.1) or errors):
                    pass
            if name and library == "equinox":
                add_layer(live, name)
            elif name:
                live.replace("self.one(x)", f"self.{name}(self.one(x))")
                live.edit("# here", f"self.{name} = nnx.Linear(3, 3, rngs=rngs)\n        # here")
    finally:
        stop.set()
        thread.join()
    assert errors == []


def test_linen_module_takes_methods_fields_and_layers(live):
    lib = live.load("""
        import jax
        from flax import linen as nn
        class Net(nn.Module):
            width: int
            # field
            @nn.compact
            def __call__(self, x): return nn.Dense(self.width, name="one")(x)
            # method
    """)
    net = lib.Net(3)
    apply = jax.jit(net.apply)
    x = jnp.ones(2)
    params = net.init(jax.random.key(0), x)
    before = apply(params, x)
    live.replace("# field", "gain: float = 2.0")
    live.replace("# method", "def scaled(self, x): return x * self.gain")
    assert codes(live.edit('"one")(x)', '"one")(self.scaled(x))')) == []
    assert jnp.allclose(apply(params, x), 2 * before)
    assert lib.Net(3, gain=5).apply({}, 1, method="scaled") == 5
    assert (
        codes(live.edit("return nn.Dense(", 'x = nn.Dense(2, name="two")(x); return nn.Dense('))
        == []
    )
    params = {"params": net.init(jax.random.key(0), x)["params"] | params["params"]}
    assert sorted(params["params"]) == ["one", "two"] and apply(params, x).shape == (3,)
