import asyncio
from importlib.util import find_spec

import pytest
from harness import PATIENCE

import rewire

# Importing it here would slow every test that searches the heap.
pytestmark = pytest.mark.skipif(not find_spec("textual"), reason="it needs textual")

APP = """
    from textual.app import App
    from textual.containers import Horizontal
    from textual.reactive import reactive
    from textual.widgets import Button, DataTable, Footer, Input, Label, Static
    HEADING = "Shopping"
    def buttons(): yield Button("Go", id="go")
    class Counter(Static):
        DEFAULT_CSS = "Counter { height: 2; }"
        n = reactive(0)
        def render(self): return f"at {self.n}"
    class Todo(App):
        CSS_PATH = "todo.tcss"
        TITLE = "Todo"
        AUTO_FOCUS = "Input"
        BINDINGS = [("f2", "add", "Add")]
        def compose(self):
            self.heading = Label(HEADING)
            yield self.heading
            with Horizontal():
                yield Input(placeholder="item")
                yield from buttons()
            yield Counter()
            yield DataTable()
            yield Footer()
        def on_mount(self):
            self.query_one(DataTable).add_column("what")
        def action_add(self):
            self.query_one(DataTable).add_row("got " + self.query_one(Input).value)
"""
STYLES = "Horizontal { height: 3; } Input { width: 30; }"


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.01)


def outline(app):
    widgets = app.screen.query("Label, Horizontal, Input, Button, Counter, DataTable")
    return [(type(w).__name__, type(w.parent).__name__, w.id, w.region) for w in widgets]


@pytest.fixture
def use(live):
    """Run a coroutine on the app, after the user has typed something and added it."""
    live.write({"todo.tcss": STYLES})
    lib = live.load(APP)

    def run(steps):
        async def main():
            async with lib.Todo().run_test() as pilot:
                await pilot.press("e", "g", "g", "f2")
                pilot.app.query_one(lib.Counter).n = 7

                async def edit(old, new, **options):
                    outcome = await asyncio.to_thread(live.edit, old, new, **options)
                    await until(is_up_to_date)
                    await pilot.pause()
                    return outcome

                await steps(pilot.app, edit, pilot)
                return outline(pilot.app)

        return asyncio.run(main())

    def is_up_to_date():
        return not any("TextualPlugin._update" in repr(task) for task in asyncio.all_tasks())

    async def fresh():
        async with lib.Todo().run_test() as pilot:
            await pilot.press("e", "g", "g", "f2")
            return outline(pilot.app)

    run.fresh = lambda: asyncio.run(fresh())
    return run


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"Shopping"', '"Groceries"'),
        ('id="go")', 'id="go"); yield Button("Stop")'),
        ("yield self.heading", "yield Label('first'); yield self.heading"),
        ('placeholder="item"', 'placeholder="thing"'),
        (
            "yield Counter()\n        yield DataTable()",
            "yield DataTable()\n        yield Counter()",
        ),
        ("yield from buttons()", "pass"),
        ("height: 2", "height: 5"),
        ('TITLE = "Todo"', 'CSS = "Label { height: 4; }"'),
    ],
)
def test_screen_is_as_at_a_fresh_start_and_keeps_its_state(use, old, new):
    async def steps(app, edit, pilot):
        assert (await edit(old, new)).notes == ()
        assert app.query_one("Input").value == "egg" and app.query_one("Input").has_focus
        assert app.query_one("DataTable").row_count == 1 and app.query_one("Counter").n == 7
        assert app.heading.is_mounted

    assert use(steps) == use.fresh()


def test_edit_elsewhere_keeps_every_widget_and_repaints(use):
    async def steps(app, edit, pilot):
        widgets = list(app.screen.query("Label, Input, Counter"))
        await edit('"at {', '"now {')
        assert list(app.screen.query("Label, Input, Counter")) == widgets
        assert "now&#160;7" in app.export_screenshot()

    use(steps)


def test_title_and_bindings_follow_beside_those_that_the_app_has_made(use):
    async def steps(app, edit, pilot):
        app.bind("f4", "add")
        await edit('"f2"', '"f3"')
        await edit('"Todo"', '"List"')
        await pilot.press("f2", "f3", "f4")
        assert (app.title, app.query_one("DataTable").row_count) == ("List", 3)

    use(steps)


def test_mistake_in_css_rejects_the_save(use):
    async def steps(app, edit, pilot):
        outcome = await edit("height: 2", "hieght: 2", lands=False)
        assert "line 1 of Counter.DEFAULT_CSS" in outcome.failure.reason and app.is_running

    use(steps)


def test_edited_on_mount_is_named(use):
    async def steps(app, edit, pilot):
        (note,) = (await edit('"what"', '"which"')).notes
        assert (note.name, note.code) == ("Todo.on_mount", "textual-mounted")

    use(steps)


def test_style_file_follows(use, live):
    async def steps(app, edit, pilot):
        live.write({"todo.tcss": STYLES.replace("30", "44")})
        await until(lambda: app.query_one("Input").outer_size.width == 44)
        assert rewire.reload().changes == ()

    use(steps)


def test_on_a_terminal_the_log_is_a_notification_and_an_error_pauses(project, terminal):
    project.write({"lib.py": APP, "todo.tcss": STYLES, "main.py": "import lib\nlib.Todo().run()"})
    screen = terminal("main.py")
    screen.await_text("what")
    screen.send("egg")
    project.edit("lib.py", "self.query_one(Input).value", "{}['[b]']")
    screen.await_text("reloaded lib.py")
    screen.send("\x1bOQ")  # F2
    screen.await_text("KeyError: '[b]'")
    project.edit("lib.py", "{}['[b]']", "self.query_one(Input).value")
    screen.await_text("got egg")
    project.edit("lib.py", "Label(HEADING)", "Lable(HEADING)")
    screen.await_text("Todo.compose raised")
    project.edit("lib.py", "Lable(HEADING)", "Label('Mended')")
    screen.await_text("Mended")
    project.edit("todo.tcss", "width", "widht")
    screen.await_text("line 1 of todo.tcss")
    project.edit("lib.py", '"got "', "1 / 0")
    screen.await_text("Todo.action_add")
    while "ZeroDivisionError" not in screen.text():
        screen.send("\x1bOQ")
        screen.read(0.2)
    assert b"rewire reloaded" not in screen.output
    screen.send("\x03")
    screen.finish()
    assert screen.output.count(b"rewire reloaded") == 5


TABS = """
    from textual.app import App
    from textual.widgets import Collapsible, Input, Label, TabbedContent, TabPane
    class Tabs(App):
        def __init__(self):
            super().__init__()
            self.status = Label("status")
        def compose(self):
            yield self.status
            with TabbedContent():
                with TabPane("One"):
                    yield Label("first", id="first")
                    yield Input(id="name")
                with TabPane("Two"), Collapsible():
                    yield Input(id="note", placeholder="old")
"""


def test_widgets_in_tabs_keep_their_state(live):
    lib = live.load(TABS)

    async def main():
        async with (app := lib.Tabs()).run_test():
            name, status = app.query_one("#name"), app.status
            name.value = app.query_one("#note").value = "typed"
            await asyncio.to_thread(live.edit, '"first"', '"edited"')
            await until(lambda: [str(w.content) for w in app.query("#first")] == ["edited"])
            await asyncio.to_thread(live.edit, '"old"', '"new"')
            await until(lambda: [w.placeholder for w in app.query("#note")] == ["new"])
            assert app.query_one("#name") is name and app.query_one("#note").value == "typed"
            assert app.status is status and status.is_attached

    asyncio.run(main())
