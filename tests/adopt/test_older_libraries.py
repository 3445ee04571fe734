"""Apps, tasks and compiled functions that a library had made before rewire came."""

from harness import ASK

WATCH = "__import__('rewire').watch(automatic=False).too_early"
RELOAD = "(lambda r: r.failure.kind if r.failure else len(r.notes))(__import__('rewire').reload())"


def adopted(project, files, first_use):
    project.write({"main.py": ASK, **files})
    program = project.python("main.py")
    program.ask(first_use)
    assert program.ask(WATCH) == "()"
    return program


def test_fastapi_routes_follow_their_decorators_signatures_and_models(project):
    items = """
        from fastapi import APIRouter
        from pydantic import BaseModel
        router = APIRouter()
        class Item(BaseModel):
            name: str = "a"
        @router.post("/old")
        def create(item: Item): return item
    """
    lib = """
        import items
        from fastapi import FastAPI
        from fastapi.testclient import TestClient
        app = FastAPI()
        app.include_router(items.router, prefix="/v1")
        def post(path): return TestClient(app).post(path, json={"size": 2}).json()
    """
    program = adopted(project, {"lib.py": lib, "items.py": items}, "lib.post('/v1/old')")
    project.edit("items.py", '"a"', '"a"\n    size: int = 0')
    assert program.ask(RELOAD) == "0"
    project.edit("items.py", "/old", "/new")
    project.edit("lib.py", "/v1", "/v2")
    assert program.ask(RELOAD) == "0"
    assert program.ask("lib.post('/v2/new')") == "{'name': 'a', 'size': 2}"
    assert {program.ask(f"lib.post({p!r})") for p in ("/v1/new", "/v2/old")} == {
        "{'detail': 'Not Found'}"
    }


def test_a_blueprint_follows_unless_a_function_had_registered_it(project):
    lib = """
        from flask import Blueprint, Flask
        shop, blog, app = Blueprint("shop", "lib"), Blueprint("blog", "lib"), Flask("lib")
        @shop.get("/cart")
        def cart(): return ""
        @blog.get("/posts")
        def posts(): return ""
        app.register_blueprint(shop)
        def set_up(): app.register_blueprint(blog)
        set_up()
        def status(path): return app.test_client().get(path).status_code
    """
    program = adopted(project, {"lib.py": lib}, "lib.status('/cart')")
    project.edit("lib.py", "/cart", "/basket")
    assert program.ask(RELOAD) == "0"
    assert program.ask("lib.status('/cart'), lib.status('/basket')") == "(404, 200)"
    project.edit("lib.py", "/posts", "/news")
    assert program.ask(RELOAD) == "1"


def test_a_celery_task_takes_a_new_body_and_refuses_a_new_declaration(project):
    lib = """
        import celery
        app = celery.Celery(task_always_eager=True)
        @app.task
        def add(a, b): return a + b
    """
    program = adopted(project, {"lib.py": lib}, "lib.add(1, 5)")
    project.edit("lib.py", "a + b", "a * b")
    assert program.ask(RELOAD) == "0" and program.ask("lib.add(1, 5)") == "5"
    project.edit("lib.py", "task\ndef add(", "task(bind=True)\ndef add(self, ")
    assert program.ask(RELOAD) == "'impossible'" and program.ask("lib.add(1, 5)") == "5"


def test_numba_compiles_again(project):
    lib = "import numba\n@numba.njit\ndef f(n): return n + 1"
    program = adopted(project, {"lib.py": lib}, "lib.f(1)")
    project.edit("lib.py", "+ 1", "+ 2")
    assert program.ask(RELOAD) == "0" and program.ask("lib.f(1)") == "3"
