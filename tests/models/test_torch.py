import copy
import threading

import pytest

from rewire._loading import recording

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = pytest.mark.filterwarnings("ignore")

NET = """
    import torch
    from torch import nn
    HIDDEN = 4
    def head(size): return nn.Sequential(nn.Linear(size, size), nn.ReLU(), nn.Linear(size, 1))
    class Net(nn.Module):
        def __init__(self, width=3, rate=0.1):
            super().__init__()
            self.one = nn.Linear(2, width)
            self.drop = nn.Dropout(rate)
            # here
            self.wide = nn.Linear(width, HIDDEN)
            self.head = head(4)
        def forward(self, x): return self.head(self.wide(self.drop(self.one(x))))
"""


def codes(outcome):
    return [(note.name, note.code) for note in outcome.notes]


def layout(module):
    return repr(module), [(n, v.shape, v.dtype) for n, v in module.state_dict().items()]


@pytest.fixture
def lib(live):
    return live.load(NET)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# here", "self.two = nn.Linear(width, width)"),
        ("# here", "half = width // 2; self.two = nn.Linear(half, half); self.n = half"),
        ("# here", "self.gain = nn.Parameter(torch.ones(width))"),
        ("# here", 'self.register_buffer("mask", torch.ones(width))'),
        ("# here", 'self.register_buffer("mask", torch.ones(width), persistent=False)'),
        ("# here", "self.norm = nn.BatchNorm1d(self.one.out_features)"),
        ("# here", "self.more = nn.ModuleList()\n        for n in range(2): self.more.append(nn.Linear(n, 2))"),
        ("# here", "if width > 4: self.two = nn.Linear(1, 1)"),
        ("# here", "if width > 9: self.two = nn.Linear(1, 1)"),
        ("rate=0.1):\n        super().__init__()", "rate=0.1, n=2):\n        super().__init__(); self.two = nn.Linear(n, n)"),
        ("nn.Dropout(rate)", "nn.Dropout(rate * 2)"),
        ("nn.Dropout(rate)", "nn.LayerNorm(width)"),
        ("rate=0.1", "rate=0.3"),
        ("nn.ReLU()", "nn.GELU()"),
        ("nn.ReLU()", "nn.ReLU(), nn.Dropout(0.2), nn.Linear(size, size)"),
        ("self.drop = nn.Dropout(rate)", "pass"),
        ("nn.Linear(2, width)", "nn.Sequential(nn.Linear(2, width), nn.Tanh())"),
    ],
)  # fmt: skip
def test_live_module_is_laid_out_as_a_fresh_one_and_keeps_its_weights(live, lib, old, new):
    net = lib.Net(5).double().eval()
    weights = {each: each.clone() for each in net.parameters()}
    assert codes(live.edit(old, new)) == []
    assert layout(net) == layout(lib.Net(5).double())
    assert not any(each.training for each in net.modules())
    assert all(torch.equal(each, value) for each, value in weights.items())
    assert set(weights) <= set(net.parameters())


def test_new_layer_goes_to_the_device_of_the_module(live, lib):
    net = lib.Net().to("meta")
    live.edit("# here", "self.two = nn.Linear(2, 2)")
    assert net.two.weight.is_meta and type(net.two.weight) is nn.Parameter


def test_each_instance_and_its_copy_get_a_layer_of_their_own(live, lib):
    net = lib.Net(6)
    average = copy.deepcopy(net)
    live.edit("# here", "self.two = nn.Linear(width, 1)\n        nn.init.zeros_(self.two.weight)")
    assert net.two is not average.two
    assert net.two.weight.tolist() == average.two.weight.tolist() == [[0] * 6]


def test_layer_is_refused_if_the_argument_of_a_copy_cannot_be_told(live, lib):
    nets = [lib.Net(6), copy.deepcopy(lib.Net(7))]
    outcome = live.edit("# here", "self.two = nn.Linear(width, 1)", lands=False)
    assert outcome.failure.kind == "impossible" and "`width`" in outcome.failure.reason
    assert not any(hasattr(net, "two") for net in nets)


def test_error_in_a_new_layer_rejects_the_save(live, lib):
    net = lib.Net()
    outcome = live.edit("# here", "self.a = nn.ReLU(); self.b = nn.Linaer(1)", lands=False)
    assert outcome.failure.kind == "raised" and "Linaer" in outcome.failure.reason
    assert not hasattr(net, "a")


def test_key_error_in_a_new_layer_is_the_users(live, lib):
    net = lib.Net()
    assert live.edit("# here", "self.a = {}['x']", lands=False).failure.kind == "raised"
    assert not hasattr(net, "a")


def test_tied_layer_shares_the_trained_weights_and_does_not_initialise_them(live, lib):
    net = lib.Net()
    trained = net.one.weight.clone()
    tied = "self.two = nn.Linear(2, 3); self.two.weight = self.one.weight"
    live.edit("# here", tied + "; nn.init.zeros_(self.two.weight)")
    assert net.two.weight is net.one.weight and torch.equal(net.one.weight, trained)


def test_optimizer_that_lacks_the_new_parameters_is_named_with_advice_that_works(live, lib):
    model = lib.Net()
    optimizer, unrelated = (torch.optim.Adam(m.parameters()) for m in (model, nn.Linear(1, 1)))
    live.replace("self.one(x)", "self.two(self.one(x))")
    (note,) = live.edit("# here", "self.two = nn.Linear(3, 3)").notes
    assert (note.name, note.code, note.line) == ("Net.two", "torch-optimizer", 10)
    exec(note.advice.split("`")[1], {"model": model, "optimizer": optimizer})
    bias = model.two.bias.clone()
    model.two(torch.ones(3)).sum().backward()
    optimizer.step()
    assert not torch.equal(model.two.bias, bias) and not unrelated.state


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("nn.Linear(2, width)", "nn.Linear(9, width)", "Net.one"),
        ("nn.Linear(2, width)", "nn.Conv1d(2, width, 1)", "Net.one"),
        ("HIDDEN = 4", "HIDDEN = 8", "Net.wide"),
        ("head(4)", "head(5)", "Net.head"),
        ("nn.Linear(size, 1)", "nn.Linear(size, 2)", "Net.head"),
        ("self.wide = nn.Linear(width, HIDDEN)", "pass", "Net.wide"),
        ("# here", "nn.init.zeros_(self.one.weight)", "Net.one"),
        ("# here", "self.apply(print)", "Net"),
    ],
)
def test_edit_that_would_cost_trained_weights_is_named(live, lib, old, new, name):
    net = lib.Net()
    before, weights = layout(net), copy.deepcopy(net.state_dict())
    assert [note.name for note in live.edit(old, new).notes] == [name]
    assert layout(net) == before
    assert all(torch.equal(value, weights[key]) for key, value in net.state_dict().items())


def test_class_in_a_function_takes_a_private_layer_from_its_arguments(live):
    lib = live.load("""
        from torch import nn
        def make(inputs):
            class Net(nn.Module):
                def __init__(self, **options):
                    super().__init__()
                    self.one = nn.Linear(inputs, options["width"])
                    # here
            return Net(width=7)
    """)
    net = lib.make(2)
    assert codes(live.edit("# here", 'self.__two = nn.Linear(inputs, options["width"] + 1)')) == []
    assert layout(net) == layout(lib.make(2))


def test_size_in_another_module_is_named(live):
    live.write({"config.py": "SIZE = 2"})
    source = "import config, torch\nclass Net(torch.nn.Module):\n def __init__(self):\n"
    lib = live.load(source + "  super().__init__()\n  self.one = torch.nn.Linear(config.SIZE, 1)")
    net = lib.Net()
    assert codes(live.edit("2", "3", "config.py")) == [("Net.one", "torch-kept-weights")]
    assert net.one.in_features == 2


def test_renamed_layer_keeps_its_weights(live, lib):
    net = lib.Net()
    layer = net.one
    assert codes(live.save(NET.replace("self.one", "self.first"))) == []
    assert net.first is layer and layout(net) == layout(lib.Net())


def test_edit_of_forward_names_nothing(live, lib):
    net = lib.Net()
    assert codes(live.edit("return self.head(", "return 0 * self.head(")) == []
    assert net(torch.ones(2)).item() == 0


COMPILED = """
    import torch
    SHIFT = 0
    def act(x): return x + 1
    def make():
        def step(x): return act(x) * 2 + SHIFT
        return torch.compile(step, backend="eager", fullgraph=True)
"""


@pytest.fixture
def dynamo(live):
    import torch._dynamo

    recording.disable()
    yield
    torch._dynamo.reset()


def test_whole_graph_follows_more_edits_than_dynamo_allows_recompiles(live, dynamo):
    live.write({"parts.py": "def act(x): return x + 1"})
    step = live.load(COMPILED.replace("def act(x): return x + 1", "from parts import act")).make()
    for n in range(1, 12):
        assert step(torch.zeros(1)).item() == 2 * n
        assert codes(live.edit(f"+ {n}", f"+ {n + 1}", "parts.py")) == []


def test_compiled_closure_follows_its_body_and_a_constant_as_a_whole_graph(live, dynamo):
    step = live.load(COMPILED).make()
    assert step(torch.zeros(1)).item() == 2
    live.edit("* 2", "* 3")
    assert step(torch.zeros(1)).item() == 3
    live.edit("SHIFT = 0", "SHIFT = 4")
    assert step(torch.zeros(1)).item() == 7


def test_compiled_module_takes_layers_while_another_thread_calls_it(live, lib, dynamo):
    net = lib.Net().eval()
    compiled = torch.compile(net, backend="eager", fullgraph=True)
    results, stop, called = [], threading.Event(), threading.Event()

    def train():
        while not stop.is_set():
            try:
                results.append(compiled(torch.ones(2)).shape[0])
            except Exception as error:
                results.append(error)
            called.set()

    thread = threading.Thread(target=train)
    thread.start()
    try:
        for n in range(1, 4):
            live.replace("x): return ", f"x): return self.l{n}(")
            live.replace("(x))))", "(x)))))")
            live.edit("# here", f"self.l{n} = nn.Linear({n}, {n + 1})\n        # here")
            while results[-1:] != [n + 1] and all(type(each) is int for each in results):
                called.clear()
                assert called.wait(60)
    finally:
        stop.set()
        thread.join()
    assert results == sorted(results) and results[-1] == 4


def test_error_inside_a_compiled_call_pauses_and_goes_on_after_the_fix(project):
    main = """
        import torch
        def act(x):
            return torch.rlu(x)
        @torch.compile(backend="eager")
        def step(x):
            for _ in range(2):
                x = act(x) + 1
            return x
        print(step(torch.zeros(1)).item())
    """
    project.write({"main.py": main})
    program = project.start("--rescue", "main.py")
    program.event('"paused"')
    project.edit("main.py", "rlu(x)\n", "relu(x)\n\n")
    assert program.line() == "2.0" and program.finish() == 0


def test_compiled_module_can_be_copied(live, lib, dynamo):
    compiled = torch.compile(lib.Net(), backend="eager")
    assert copy.deepcopy(compiled)(torch.ones(2)).shape == (1,)


FROZEN = """
    import torch
    def act(x): return x + 1
    def unused(x): return x + 5
    class Net(torch.nn.Module):
        def forward(self, x): return act(x)
        def describe(self): return "old"
"""


@pytest.mark.parametrize(
    "freeze",
    [
        lambda lib: torch.jit.script(lib.Net()),
        lambda lib: torch.jit.script(lib.act),
        lambda lib: torch.jit.trace(lib.Net(), torch.zeros(1)),
        lambda lib: torch.fx.symbolic_trace(lib.Net()),
        lambda lib: torch.export.export(lib.Net(), (torch.zeros(1),)),
    ],
    ids=["script", "function", "trace", "fx", "export"],
)
def test_frozen_graph_is_named_and_follows_when_it_is_made_again(live, freeze):
    lib = live.load(FROZEN)
    graph = freeze(lib)
    assert codes(live.edit("+ 5", "+ 6")) == codes(live.edit("old", "new")) == []
    (note,) = live.edit("+ 1", "+ 2").notes
    assert note.code == "torch-frozen-graph" and "`act`" in note.reason
    graph = freeze(lib)
    run = graph.module() if isinstance(graph, torch.export.ExportedProgram) else graph
    assert run(torch.zeros(1)).item() == 2


def test_function_under_the_script_decorator_follows(live):
    lib = live.load("import torch\n@torch.jit.script\ndef act(x):\n    return x + 1")
    assert codes(live.edit("+ 1", "+ 2")) == []
    assert lib.act(torch.zeros(1)).item() == 2
