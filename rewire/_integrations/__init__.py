"""Supports third-party libraries, with plugins that use only the public `rewire.extension`."""

_HERE = "rewire._integrations"

# A plugin is loaded once the program has imported the module on its left.
PLUGINS_BY_LIBRARY = {
    "attr": f"{_HERE}.attrs:AttrsPlugin",
    "pydantic": f"{_HERE}.pydantic:PydanticPlugin",
    "flask": f"{_HERE}.flask:FlaskPlugin",
    "starlette.applications": f"{_HERE}.starlette:StarlettePlugin",
    "fastapi.applications": f"{_HERE}.fastapi:FastAPIPlugin",
    "django.urls": f"{_HERE}.django.urls:Urls",
    "django.core.handlers.base": f"{_HERE}.django.urls:Requests",
    "django.core.handlers.exception": f"{_HERE}.django.middleware",
    "django.conf": f"{_HERE}.django.settings:Settings",
    "django.db.models": f"{_HERE}.django.models:Models",
    "django.forms": f"{_HERE}.django.forms:Forms",
    "django.template.loaders.cached": f"{_HERE}.django.templates:Templates",
    "django.utils.autoreload": f"{_HERE}.servers.django",
    "werkzeug.serving": f"{_HERE}.servers.werkzeug:WerkzeugServer",
    "flask.cli": f"{_HERE}.servers.werkzeug:FlaskCommand",
    "uvicorn.server": f"{_HERE}.servers.uvicorn",
    "gunicorn.arbiter": f"{_HERE}.servers.gunicorn",
    "sqlalchemy.orm": f"{_HERE}.sqlalchemy:SQLAlchemyPlugin",
    "numba": f"{_HERE}.numba:NumbaPlugin",
    "torch": f"{_HERE}.torch",
    "jax": f"{_HERE}.jax",
    "PySide6": f"{_HERE}.qt:QtPlugin",
    "tkinter": f"{_HERE}.tkinter",
    "textual.app": f"{_HERE}.textual",
    "tqdm.std": f"{_HERE}.tqdm",
    "debugpy": f"{_HERE}.debugpy",
    "celery.app": f"{_HERE}.celery:CeleryPlugin",
    "distributed": f"{_HERE}.dask:DaskPlugin",
    "joblib.externals.loky.process_executor": f"{_HERE}.loky:LokyPlugin",
    "loky.process_executor": f"{_HERE}.loky:LokyPlugin",
    "cloudpickle": f"{_HERE}.cloudpickle:CloudpicklePlugin",
    "joblib.externals.cloudpickle": f"{_HERE}.cloudpickle:CloudpicklePlugin",
    "numba.cloudpickle": f"{_HERE}.cloudpickle:CloudpicklePlugin",
    "pyspark.cloudpickle": f"{_HERE}.cloudpickle:CloudpicklePlugin",
    "ray.cloudpickle": f"{_HERE}.cloudpickle:CloudpicklePlugin",
}

# The oldest release that the plugins of each package are tested with, as pip names it. With an
# older one they are not loaded. `tools/dev.py floors` installs exactly these.
OLDEST_RELEASES = {
    "attr": ("attrs", "22.2"),
    "celery": ("celery", "5.3"),
    "cloudpickle": ("cloudpickle", "3.0"),
    "debugpy": ("debugpy", "1.8"),
    "distributed": ("distributed", "2024.12"),
    "django": ("Django", "4.2"),
    "fastapi": ("FastAPI", "0.100"),
    "flask": ("Flask", "2.2"),
    "gunicorn": ("gunicorn", "20.1"),
    "joblib": ("joblib", "1.2"),
    "numba": ("numba", "0.57"),
    "pydantic": ("pydantic", "2.10"),
    "sqlalchemy": ("SQLAlchemy", "2.0"),
    "starlette": ("Starlette", "0.27"),
    "textual": ("Textual", "3.1"),
    "tqdm": ("tqdm", "4.60"),
    "uvicorn": ("uvicorn", "0.20"),
    "werkzeug": ("Werkzeug", "2.2"),
}

# These loaders compile a source in their own way, and `compile_source` on the right does the same.
COMPILERS_BY_LOADER = {"_pytest.assertion.rewrite.AssertionRewritingHook": f"{_HERE}.pytest"}

# These modules start a worker as `multiprocessing.spawn` does. On the right is the package whose
# `context` and `reduction` hand a socket to that worker.
OTHER_LAUNCHERS = {
    "billiard.spawn": "billiard",
    "joblib.externals.loky.backend.spawn": "multiprocessing",
    "loky.backend.spawn": "multiprocessing",
}
