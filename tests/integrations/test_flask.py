import os
import random
import weakref

import pytest

APP = """
from flask import Flask, Blueprint, abort, g, request
app = Flask(__name__)
@app.get("/a")
def a(): return "a"
# here
"""


def serve(app):
    client = app.test_client()
    client.get("/")

    def get(path, method="GET"):
        response = client.open(path, method=method)
        return response.text if response.status_code == 200 else response.status_code

    return get


def test_routes_are_added_moved_and_removed_without_notes(live):
    get = serve(live.load(APP).app)
    assert not live.edit("# here", '@app.get("/b/<int:n>")\ndef b(n): return str(n + 1)').notes
    assert get("/b/1") == "2"
    assert not live.edit('n>")\ndef b(n)', 'n>/<m>")\ndef b(n, m)').notes
    assert (get("/b/1"), get("/b/1/x")) == (404, "2")
    assert not live.edit('@app.get("/a")\ndef a(): return "a"\n', "").notes
    assert (get("/a"), get("/b/2/x")) == (404, "3")


def test_a_rejected_batch_leaves_the_routes_as_they_were(live):
    get = serve(live.load(APP).app)
    live.replace('"/a"', '"/moved"')
    live.edit("# here", '@app.get("/b")\ndef b(): return "b"\n1 / 0', lands=False)
    assert [get(path) for path in ("/a", "/moved", "/b")] == ["a", 404, 404]
    live.edit("1 / 0", "")
    assert [get(path) for path in ("/a", "/moved", "/b")] == [404, "a", "b"]


def test_a_view_moves_to_a_new_file_even_if_the_first_try_is_rejected(live):
    get = serve(live.load(APP).app)
    view = '@app.get("/a")\ndef a(): return "a"'
    live.write({"more.py": f"from lib import app\n{view} * 2"})
    live.edit(view, "import more\n1 / 0", lands=False)
    assert get("/a") == "a"
    live.edit("1 / 0", "")
    assert get("/a") == "aa"


def test_a_call_that_only_imports_does_not_keep_its_variables_alive(live):
    live.write({"other.py": ""})
    lib = live.load(APP + "def use(thing):\n    import other")
    held = weakref.ref(thing := set())
    lib.use(thing)
    del thing
    assert held() is None


def test_a_bad_rule_rejects_the_batch_and_names_its_line(live):
    get = serve(live.load(APP).app)
    failure = live.edit('"/a"', '"/<nothing:x>"', lands=False).failure
    assert (failure.kind, failure.line) == ("raised", 3) and "nothing" in failure.reason
    assert get("/a") == "a"


def test_setup_outside_a_reload_is_still_refused(live):
    app = live.load(APP).app
    serve(app)
    with pytest.raises(AssertionError, match="first request"):
        app.add_url_rule("/late", "late", lambda: "")


def test_hooks_and_error_handlers_keep_their_order_and_can_go(live):
    hook = '@app.after_request\ndef {0}(r): r.data += b"{0}"; return r\n'.format
    handler = '@app.errorhandler(404)\ndef lost(error): return "lost"\n'
    get = serve(live.load(APP + hook("x") + hook("z")).app)
    live.save(APP + hook("x") + hook("y") + hook("z") + handler)
    assert (get("/a"), get("/nowhere")) == ("azyx", "lostzyx")
    assert not live.save(APP + hook("z") + hook("y")).notes
    assert (get("/a"), get("/nowhere")) == ("ayz", 404)


def test_add_url_rule_follows_its_statement_its_view_and_its_constant(live):
    source = """
        import functools
        from flask import Flask
        app = Flask(__name__)
        PATH = "/one"
        def loud(f): return functools.wraps(f)(lambda: f().upper())
        def view(): return "view"
        app.add_url_rule(PATH, view_func=view)
    """
    get = serve(live.load(source).app)
    assert not live.edit('"/one"', '"/two"').notes
    assert not live.edit("def view", "@loud\ndef view").notes
    assert (get("/one"), get("/two")) == (404, "VIEW")
    assert not live.edit("app.add_url_rule(PATH, view_func=view)", "").notes
    assert get("/two") == 404


def test_a_route_goes_with_the_block_that_held_it(live):
    get = serve(live.load(APP + 'ON = True\nif ON:\n  @app.get("/b")\n  def b(): return "b"').app)
    live.edit("True", "False")
    assert get("/b") == 404
    live.edit("False", "True")
    assert get("/b") == "b"


SHOP = """
from flask import Blueprint
shop = Blueprint("shop", __name__, url_prefix="/shop")
cart = Blueprint("cart", __name__)
@cart.get("/items")
def items(): return "items"
shop.register_blueprint(cart, url_prefix="/cart")
# here
"""

FACTORY = """
from flask import Flask
def create_app(greeting="hi"):
    app = Flask(__name__)
    hits = 0
    from shop import shop
    app.register_blueprint(shop)
    @app.get("/count")
    def count():
        nonlocal hits
        hits += 1
        return str(hits)
    # here
    return app
app = create_app()
"""


def test_nested_blueprints_reach_every_app_that_a_factory_made(live):
    live.write({"shop.py": SHOP})
    lib = live.load(FACTORY)
    clients = [serve(lib.app), serve(lib.create_app())]
    live.edit('"/items"', '"/lines"', "shop.py")
    live.edit("# here", '@shop.app_errorhandler(404)\ndef lost(e): return "lost"', "shop.py")
    assert not live.edit('"/shop"', '"/store"', "shop.py").notes
    for get in clients:
        assert (get("/store/cart/lines"), get("/shop/cart/items")) == ("items", "lost")
    live.edit('shop.register_blueprint(cart, url_prefix="/cart")', "", "shop.py")
    assert clients[0]("/store/cart/lines") == "lost"
    assert list(lib.app.blueprints) == ["shop"]


def test_the_registrations_in_a_factory_follow_and_share_its_variables(live):
    live.write({"shop.py": SHOP, "extra.py": SHOP.replace("shop", "extra")})
    get = serve(live.load(FACTORY).app)
    assert get("/count") == "1"
    added = """from extra import extra
    app.register_blueprint(extra)
    mark = "!"
    @app.get("/peek")
    def peek(): return f"{greeting} {hits}{mark}"
    """
    assert not live.edit("# here", added).notes
    assert not live.edit('"/count"', '"/tally"').notes
    assert [get(path) for path in ("/count", "/tally", "/peek")] == [404, "2", "hi 2!"]
    assert get("/extra/cart/items") == "items"
    assert not live.edit("{hits}{mark}", "{hits}{mark}{app.name}").notes
    assert not live.edit("    app.register_blueprint(shop)\n", "").notes
    assert (get("/peek"), get("/shop/cart/items")) == ("hi 2!lib", 404)


def test_what_a_factory_edit_does_not_apply_is_named(live):
    live.write({"shop.py": SHOP})
    live.load(FACTORY)
    notes = live.edit("# here", 'app.config["X"] = 1').notes
    assert any(note.line == 12 and "has run already" in note.reason for note in notes)


def test_the_served_app_follows_when_its_constructor_is_edited(live):
    app = live.load(APP).app
    get = serve(app)
    app.config["SET_LATER"] = 1
    live.edit("Flask(__name__)", 'Flask(__name__, static_url_path="/s")')
    live.edit("# here", '@app.get("/b")\ndef b(): return str(app.config["SET_LATER"])')
    assert (get("/a"), get("/b")) == ("a", "1")
    assert sorted(rule.rule for rule in app.url_map.iter_rules()) == [
        *("/a", "/b", "/s/<path:filename>")
    ]


def test_a_class_based_view_gains_a_method(live):
    source = """
        from flask import Flask, views
        app = Flask(__name__)
        class Item(views.MethodView):
            def get(self): return "got"
            # here
        app.add_url_rule("/item", view_func=Item.as_view("item"))
    """
    get = serve(live.load(source).app)
    assert get("/item", "POST") == 405
    assert not live.edit("# here", 'def post(self): return "posted"').notes
    assert (get("/item"), get("/item", "POST")) == ("got", "posted")


def test_a_view_turns_async(live):
    get = serve(live.load(APP).app)
    assert not live.edit("def a", "async def a").notes
    assert get("/a") == "a"


def test_templates_and_their_filters_follow_with_debug_off(live):
    live.write({"templates/page.html": "{{ 'a' | title }}"})
    view = 'import flask\n@app.get("/p")\ndef p(): return flask.render_template("page.html")\n'
    get = serve(live.load(APP + view).app)
    assert get("/p") == "A"
    live.write({"templates/page.html": "{{ 'b' | title }}"})
    os.utime(live.root / "templates/page.html", (1, 1))
    assert get("/p") == "B"
    live.save(APP + view + '@app.template_filter()\ndef title(text): return text + "1"')
    assert get("/p") == "b1"
    live.edit('"1"', '"2"')
    assert get("/p") == "b2"
    live.save(APP + view)
    assert get("/p") == "B"


def test_what_the_program_put_in_by_hand_stays(live):
    app = live.load(APP).app
    app.after_request_funcs[None].append(lambda response: app.make_response("by hand"))
    get = serve(app)
    live.edit('"/a"', '"/b"')
    assert get("/b") == "by hand"


def test_random_edits_give_the_tables_of_a_fresh_start(live):
    def source(chosen):
        lines = ["from flask import *", "app = Flask('x')", "bp = Blueprint('bp', 'x')"]
        for n, form in chosen:
            owner = "bp" if n % 2 else "app"
            decorator = ("get('/same')", f"post('/{n}')", "before_request", "errorhandler(404)")
            lines.append(f"@{owner}.{decorator[form]}\ndef f{n}(*error): pass")
        return "\n".join([*lines, "app.register_blueprint(bp)"])

    def tables(app):
        handlers = app.error_handler_spec.items()
        return (
            sorted((rule.rule, rule.endpoint) for rule in app.url_map.iter_rules()),
            app.url_map.bind("").test("/same") and app.url_map.bind("").match("/same"),
            {k: [f.__name__ for f in v] for k, v in app.before_request_funcs.items() if v},
            {k: [f.__name__ for f in v[404].values()] for k, v in handlers if v.get(404)},
            sorted(app.view_functions),
        )

    dice = random.Random(1)
    app = live.load(source([])).app
    serve(app)
    for _ in range(25):
        text = source([(n, dice.randrange(4)) for n in dice.sample(range(8), dice.randrange(8))])
        live.save(text)
        exec(text, fresh := {})
        assert tables(app) == tables(fresh["app"]), text


def test_deleted_method_of_a_view_class_is_not_allowed(live):
    lib = live.load("""
        from flask import Flask
        from flask.views import MethodView
        app = Flask(__name__)
        class Items(MethodView):
            def get(self): return "get"
            def post(self): return "post"
        app.add_url_rule("/", view_func=Items.as_view("items"))
    """)
    live.edit('    def post(self): return "post"\n', "")
    assert lib.app.test_client().post("/").status_code == 405


def test_settings_follow_into_the_config_unless_overridden(live):
    live.write({"settings.py": "A = 1\nB = 1"})
    lib = live.load("""
        from flask import Flask
        app = Flask(__name__)
        app.config.from_object("settings")
        app.config["B"] = 7
    """)
    live.save("A = 2\nB = 2\nC = 2", "settings.py")
    assert [lib.app.config[key] for key in "ABC"] == [2, 7, 2]


@pytest.mark.parametrize("owner", ["app", "blueprint"])
def test_a_renamed_view_that_is_held_elsewhere_gets_the_endpoint_of_a_fresh_start(live, owner):
    source = f"""
        from flask import Blueprint, Flask
        app, blueprint = Flask(__name__), Blueprint("part", __name__)
        @{owner}.get("/a")
        def before(): return "a"
        {owner}.add_url_rule("/b", view_func=before)
        {owner}.add_url_rule("/c", "fixed", before)
        app.register_blueprint(blueprint)
    """
    lib = live.load(source)
    get, view = serve(lib.app), lib.before
    assert not live.save(source.replace("before", "after")).notes
    fresh = live.load(source.replace("before", "after"), "fresh").app

    def endpoints(app):
        return {rule.rule: rule.endpoint for rule in app.url_map.iter_rules()}, {
            *app.view_functions
        }

    assert endpoints(lib.app) == endpoints(fresh)
    assert lib.after is view and [get(path) for path in ("/a", "/b", "/c")] == ["a"] * 3
