import pytest

pytestmark = pytest.mark.filterwarnings("ignore:.*httpx")

APP = """
from typing import Annotated
from fastapi import APIRouter, Depends, FastAPI
from pydantic import BaseModel
app = FastAPI(title="one")
outer = APIRouter(prefix="/outer")
inner = APIRouter()
def paging(limit: int = 10): return limit
@inner.get("/page")
def page(limit: Annotated[int, Depends(paging)]):
    "Old words."
    return limit
# above
@inner.get("/{name}")
def anything(name: str): return "any"
outer.include_router(inner, prefix="/inner")
app.include_router(outer)
# here
"""


def serve(app):
    from starlette.testclient import TestClient

    client = TestClient(app)
    client.get("/openapi.json")

    def get(path, body=None):
        response = client.get(path) if body is None else client.post(path, json=body)
        if response.status_code != 200:
            return response.status_code
        return response.json() if "json" in response.headers["content-type"] else response.text

    return get


def test_a_route_above_a_catch_all_wins_and_one_below_loses(live):
    get = serve(live.load(APP).app)
    route = '@inner.get("/new")\ndef new(): return "new"\n'
    assert not live.edit("# above", route).notes
    assert get("/outer/inner/new") == "new"
    live.replace(route, "")
    live.edit("outer.include", route + "outer.include")
    assert get("/outer/inner/new") == "any"
    assert not live.edit(route, "").notes
    assert "/outer/inner/new" not in get("/openapi.json")["paths"]


def test_signatures_of_views_and_dependencies_follow(live):
    get = serve(live.load(APP).app)
    assert not live.edit("10): return limit", "10, skip: int = 0): return limit + skip").notes
    assert get("/outer/inner/page?skip=2") == 12
    assert not live.edit("def page", "async def page").notes
    live.edit("def paging", "async def paging")
    assert get("/outer/inner/page?skip=3") == 13
    live.edit("return limit + skip", "yield limit - skip")
    assert get("/outer/inner/page?skip=3") == 7
    live.edit("Old words", "New words")
    operation = get("/openapi.json")["paths"]["/outer/inner/page"]["get"]
    assert [each["name"] for each in operation["parameters"]] == ["limit", "skip"]
    assert operation["description"] == "New words."


def test_a_dependency_given_to_include_router_follows(live):
    source = APP.replace("(outer)", "(outer, dependencies=[Depends(guard)])")
    get = serve(live.load(source.replace("# above", "def guard(): pass")).app)
    assert get("/outer/inner/x") == "any"
    live.edit("guard():", "guard(key: str):")
    assert (get("/outer/inner/x"), get("/outer/inner/x?key=k")) == (422, "any")


def test_inclusions_and_prefixes_are_edited_and_removed(live):
    get = serve(live.load(APP).app)
    assert not live.edit('"/inner"', '"/in"').notes
    assert not live.edit('"/outer"', '"/out"').notes
    assert (get("/outer/inner/page"), get("/out/in/page")) == (404, 10)
    assert not live.edit('outer.include_router(inner, prefix="/in")', "").notes
    assert (get("/out/in/page"), get("/openapi.json")["paths"]) == (404, {})


def test_a_prefix_follows_a_constant_in_another_file(live):
    live.write({"config.py": 'PREFIX = "/v1"'})
    get = serve(live.load("import config\n" + APP.replace('"/outer"', "config.PREFIX")).app)
    assert not live.edit("v1", "v2", "config.py").notes
    live.edit("# above", '@outer.get("/b")\ndef b(): return "b"')
    assert [get(path) for path in ("/v1/inner/page", "/v2/inner/page", "/v2/b")] == [404, 10, "b"]


def test_a_signature_that_fastapi_rejects_rejects_the_batch(live):
    get = serve(live.load(APP).app)
    failure = live.edit("name: str", "name: str, bad: FastAPI", lands=False).failure
    assert (failure.kind, failure.line) == ("raised", 13)
    assert get("/outer/inner/x") == "any"


def test_the_served_app_follows_its_constructor_and_keeps_its_state(live):
    lib = live.load(APP)
    app, get = lib.app, serve(lib.app)
    app.state.pool = "pool"
    app.dependency_overrides[lib.paging] = lambda: 5
    for old, new in ("one", "two"), ("two", "three"):
        live.edit(old, new)
    live.edit("# here", '@app.get("/pool")\ndef pool(): return app.state.pool')
    assert get("/openapi.json")["info"]["title"] == "three"
    assert (get("/pool"), get("/outer/inner/page")) == ("pool", 5)


def test_middleware_and_exception_handlers_come_and_go(live):
    get = serve(live.load(APP).app)
    added = """
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
@app.exception_handler(HTTPException)
def lost(request, error): return JSONResponse("lost")
@app.middleware("http")
async def short_cut(request, call_next):
    return JSONResponse("cut") if "cut" in request.url.query else await call_next(request)
"""
    live.save(APP + added)
    assert (get("/nowhere"), get("/outer/inner/x?cut")) == ("lost", "cut")
    assert not live.save(APP).notes
    assert (get("/nowhere"), get("/outer/inner/x?cut")) == (404, "any")


def test_edited_body_and_response_models_follow(live):
    models = """
        from pydantic import BaseModel
        class Part(BaseModel):
            size: int
        class Order(BaseModel):
            parts: list[Part]
    """
    live.write({"models.py": models})
    view = 'from models import *\n@app.post("/o")\ndef order(order: Order) -> Order: return order'
    get = serve(live.load(APP + view).app)
    assert get("/o", {"parts": [{"size": 1}]}) == {"parts": [{"size": 1}]}
    live.edit("size: int", "size: int\n    colour: str", "models.py")
    assert get("/o", {"parts": [{"size": 1}]}) == 422
    assert get("/o", body := {"parts": [{"size": 1, "colour": "red"}]}) == body
    assert "colour" in get("/openapi.json")["components"]["schemas"]["Part"]["properties"]


def test_a_factory_gains_a_route_above_its_catch_all(live):
    source = """
        from fastapi import FastAPI
        def make(word):
            app = FastAPI()
            # here
            @app.get("/{name}")
            def anything(name: str): return "any"
            return app
    """
    get = serve(live.load(source).make("word"))
    live.edit("# here", '@app.get("/new")\n    def new(n: int = 1): return word * n')
    assert not live.edit("name: str", "name: int").notes
    assert (get("/new?n=2"), get("/other"), get("/1")) == ("wordword", 422, "any")


def test_routes_from_several_files_keep_the_order_of_their_imports(live):
    catch_all = 'import first\n@app.get("/{name}")\ndef anything(name): return "any"'
    live.write({"first.py": "from lib import app\n# here"})
    get = serve(live.load("from fastapi import FastAPI\napp = FastAPI()\n" + catch_all).app)
    live.edit("# here", '@app.get("/new")\ndef new(): return "new"', "first.py")
    assert get("/new") == "new"


STARLETTE = """
import functools
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route
def loud(view): return functools.wraps(view)(lambda request: PlainTextResponse("LOUD"))
def home(request): return PlainTextResponse("home")
def about(request): return PlainTextResponse("about")
inner = [Route("/a", about)]
routes = [Route("/", home), Mount("/in", routes=inner)]
# here
app = Starlette(routes=routes)
"""


def test_starlette_lists_of_routes_follow(live):
    get = serve(live.load(STARLETTE).app)
    assert not live.edit('Route("/", home)', 'Route("/", home), Route("/about", about)').notes
    assert not live.edit('"/a"', '"/b"').notes
    assert [get(path) for path in ("/about", "/in/a", "/in/b")] == ["about", 404, "about"]
    live.edit("# here", 'routes.append(Route("/x", home))')
    assert not live.edit('"/x"', '"/y"').notes
    assert (get("/x"), get("/y")) == (404, "home")
    assert not live.edit("def about", "@loud\ndef about").notes
    live.edit("def home", "async def home")
    assert [get(path) for path in ("/", "/about", "/in/b")] == ["home", "LOUD", "LOUD"]


def test_starlette_routes_written_in_the_constructor_follow(live):
    get = serve(live.load(STARLETTE.replace("=routes", '=[Route("/", home)]')).app)
    live.edit('=[Route("/", home)]', '=[Route("/", about), Mount("/in", routes=inner)]')
    assert (get("/"), get("/in/a")) == ("about", "about")


def test_a_renamed_view_that_is_held_elsewhere_gets_the_name_of_a_fresh_start(live):
    source = """
        from fastapi import APIRouter, FastAPI
        app, router = FastAPI(), APIRouter()
        @router.get("/a")
        def before(): return "a"
        app.add_api_route("/b", before)
        app.include_router(router)
    """
    lib = live.load(source)
    get, view = serve(lib.app), lib.before
    assert not live.save(source.replace("before", "after")).notes
    fresh = live.load(source.replace("before", "after"), "fresh").app
    assert get("/openapi.json") == fresh.openapi()
    assert lib.app.url_path_for("after") == fresh.url_path_for("after")
    assert lib.after is view and get("/a") == "a"


def test_a_renamed_endpoint_in_a_list_of_routes_gets_the_name_of_a_fresh_start(live):
    source = """
        from starlette.applications import Starlette
        from starlette.routing import Route
        def before(request): pass
        routes = [Route("/a", before), Route("/b", before, name="fixed")]
        app = Starlette(routes=routes)
    """
    app = live.load(source).app
    assert not live.save(source.replace("before", "after")).notes
    assert [route.name for route in app.routes] == ["after", "fixed"]


def test_lifespan_is_named_once_the_app_has_started(live):
    from starlette.testclient import TestClient

    lib = live.load("""
        from contextlib import asynccontextmanager
        from fastapi import APIRouter, FastAPI
        @asynccontextmanager
        async def lifespan(app):
            app.state.size = 1
            yield
        app = FastAPI(lifespan=lifespan)
        app.include_router(APIRouter())
    """)
    assert not live.edit("= 1", "= 2").notes
    with TestClient(lib.app):
        notes = live.edit("= 2", "= 3").notes
        assert "started-handler" in [note.code for note in notes if note.name == "lifespan"]
        assert lib.app.state.size == 2
