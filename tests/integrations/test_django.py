import pytest

URLS = """
from django.urls import include, path
import views
urlpatterns = [
    path("", views.home),
    path("item", views.Item.as_view()),
    path("shop/", include("shop")),
]
# here
"""

VIEWS = """
from django.http import HttpResponse
from django.views import View
from django.views.decorators.http import require_GET, require_POST
def home(request): return HttpResponse("home")
class Item(View):
    def get(self, request): return HttpResponse("item")
"""

SHOP = """
from django.urls import path
import views
app_name = "shop"
urlpatterns = [path("a", views.home, name="a")]
"""


@pytest.fixture
def site(live):
    import django
    from django.conf import settings
    from django.test import Client, override_settings

    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["*"], SECRET_KEY="test")
        django.setup()
    live.write({"lib.py": URLS, "views.py": VIEWS, "shop.py": SHOP})
    engine = {"BACKEND": "django.template.backends.django.DjangoTemplates", "DIRS": [live.root]}

    def get(path, method="get"):
        response = getattr(Client(), method)(path)
        return response.content.decode() if response.status_code == 200 else response.status_code

    with override_settings(ROOT_URLCONF="lib", TEMPLATES=[engine]):
        assert get("/shop/a") == "home"
        yield get


def test_included_patterns_and_their_names_follow(live, site):
    from django.urls import reverse

    assert reverse("shop:a") == "/shop/a"
    live.edit('"a", views', '"b", views', "shop.py")
    assert (site("/shop/a"), site("/shop/b"), reverse("shop:a")) == (404, "home", "/shop/b")
    live.edit('"shop"', '"store"', "shop.py")
    assert reverse("store:a") == "/shop/b"


def test_patterns_that_several_statements_add_are_edited_and_removed(live, site):
    live.edit("# here", 'urlpatterns += [path("x", views.home)]\n1 / 0', lands=False)
    live.edit("1 / 0", 'if True:\n    urlpatterns.append(path("z", views.home))')
    assert not live.edit('"x"', '"y"').notes
    assert [site(path) for path in ("/x", "/y", "/z")] == [404, "home", "home"]
    assert not live.save(URLS).notes
    assert [site(path) for path in ("/", "/y", "/z")] == ["home", 404, 404]


def test_patterns_left_in_another_module_s_list_are_named(live, site):
    shared = 'import shop\nurlpatterns = shop.urlpatterns\nurlpatterns += [path("x", views.home)]'
    live.save(URLS.partition("urlpatterns")[0] + shared)
    (note,) = live.edit('"x"', '"y"').notes
    assert "still there" in note.reason and site("/y") == "home"


def test_a_decorator_on_a_view_reaches_the_patterns(live, site):
    assert not live.edit("def home", "@require_POST\ndef home", "views.py").notes
    assert (site("/"), site("/shop/a"), site("/", "post")) == (405, 405, "home")


def test_views_turn_async(live, site):
    live.edit("def home", "@require_GET\ndef home", "views.py")
    assert not live.edit("def home", "async def home", "views.py").notes
    live.edit("def get", "async def get", "views.py")
    assert (site("/"), site("/item")) == ("home", "item")


def test_a_bad_pattern_rejects_the_batch(live, site):
    failure = live.edit('path("", views.home)', "views.home", lands=False).failure
    assert "not a URL pattern" in failure.reason and site("/") == "home"


def test_the_regex_of_a_converter_reaches_its_routes(live, site):
    from django.urls import converters, reverse

    converter = """
        from django.urls import converters, register_converter
        class Year(converters.IntConverter):
            regex = "[0-9]{4}"
        register_converter(Year, "year")
    """
    live.load(converter, "years")
    try:
        route = 'path("<year:y>", lambda request, y: views.home(request), name="y")'
        live.edit('name="a")', f'name="a"), {route}', "shop.py")
        assert (site("/shop/1999"), site("/shop/99")) == ("home", 404)
        live.edit("{4}", "({4}", "years.py", lands=False)
        assert not live.edit("({4}", "{2}", "years.py").notes
        assert (site("/shop/1999"), site("/shop/99")) == (404, "home")
        assert reverse("shop:y", args=[99]) == "/shop/99"
    finally:
        del converters.REGISTERED_CONVERTERS["year"]


def test_templates_follow_alone(live, site):
    from django.template import TemplateDoesNotExist
    from django.template.loader import render_to_string

    live.write({"page.html": "{% extends 'base.html' %}"})
    with pytest.raises(TemplateDoesNotExist):
        render_to_string("page.html")
    for text in "one", "two":
        live.write({"base.html": text})
        assert render_to_string("page.html") == text


MODELS = """
from django import forms
from django.db import models
class {0}(models.Model):
    title = models.CharField(max_length=10)
    pages = models.IntegerField(default=1)
    # here
    class Meta:
        app_label = "{0}"
class Form(forms.ModelForm):
    note = forms.CharField()
    class Meta:
        model = {0}
        fields = ["title"]
class Longer(Form):
    more = forms.CharField()
"""


def test_a_model_gains_methods_and_refuses_fields(live, site):
    book = live.load(MODELS.format("Book"), "books").Book(title="t")
    added = "MARK = '!'\n    def __str__(self): return self.title + self.MARK\n    # here"
    assert not live.edit("# here", added, "books.py").notes
    assert str(book) == "t!"
    for old, new, word in [
        ("=10", "=20", "`title` changed"),
        ("# here", "isbn = models.TextField()", "`isbn` was added"),
        ("pages = models.IntegerField(default=1)", "pass", "`pages` was removed"),
        ('= "Book"', '= "Book"; ordering = ["title"]', "`Meta`"),
    ]:
        failure = live.edit(old, new, "books.py", lands=False).failure
        assert failure.kind == "impossible" and word in failure.reason
        live.edit(new, old, "books.py")
    assert not hasattr(book, "isbn") and book.pages == 1


def test_the_fields_of_forms_follow(live, site):
    lib = live.load(MODELS.format("Paper"), "papers")
    assert not live.edit("note =", "remark =", "papers.py").notes
    live.edit('["title"]', '["title", "pages"]', "papers.py")
    assert list(lib.Longer().fields) == ["title", "pages", "remark", "more"]
