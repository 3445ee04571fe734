import pytest
from documented import sample, start_with_library

LIB = """
from forms import Field, Form
heard = []
class Login(Form):
    name = Field(10)
    secret = Field(20)
    def __init_subclass__(cls): heard.append(cls.__name__)
class Signup(Login):
    email = Field(30)
"""
SIZES = "{name: field.size for name, field in lib.Signup.fields.items()}"


def test_the_documented_adapter_follows_fields_into_subclasses_and_rolls_back(project):
    program = start_with_library(project, "forms", LIB)
    assert program.ask(SIZES) == "{'name': 10, 'secret': 20, 'email': 30}"
    project.edit("lib.py", "secret = Field(20)", "code = Field(6)")
    assert program.reloaded()["notes"] == []
    assert program.ask(SIZES) == "{'name': 10, 'code': 6, 'email': 30}"
    traces = "lib.heard, len(lib.Login.__subclasses__()), hasattr(lib.Login, 'code')"
    assert program.ask(traces) == "(['Signup'], 1, False)"
    project.write({"lib.py": LIB + "1 / 0"})
    assert not program.reloaded()["landed"]
    assert program.ask(SIZES) == "{'name': 10, 'code': 6, 'email': 30}"


def test_an_adapter_that_cannot_tell_its_classes_harms_no_edit(project):
    plugin = sample("forms_plugin.py").replace("forms.FormType", "forms.Absent")
    program = start_with_library(project, "forms", "import forms\nclass A: x = 1", plugin=plugin)
    assert program.ask("lib.A.x") == "1"
    project.edit("lib.py", "1", "2")
    program.event("the plugin FormsPlugin raised AttributeError")
    assert program.reloaded()["landed"] and program.ask("lib.A.x") == "2"


RECORDS = """
import dataclasses
def record(cls):
    cls = dataclasses.dataclass(cls)
    cls.columns = [field.name for field in dataclasses.fields(cls)]
    return cls
"""
RECORDS_PLUGIN = """
import records
from rewire.extension import DataclassAdapter, Plugin
class Records(DataclassAdapter):
    packages = ("records", "dataclasses")
    tables = (*DataclassAdapter.tables, "columns")
    def claims(self, cls): return "columns" in vars(cls)
    def is_decorator(self, callee): return callee is records.record
    def recorded_decorator(self, cls): return records.record
class RecordsPlugin(Plugin):
    def class_adapters(self): return [Records()]
"""


@pytest.mark.parametrize("imported", ["at the start", "by the edit"])
def test_a_decorators_fields_follow(project, imported):
    body = "class Row:\n    a: int = 1\nrow = Row()\n"
    decorated = "import records\n@records.record\n" + body
    lib = decorated if imported == "at the start" else body
    program = start_with_library(project, "records", lib, library=RECORDS, plugin=RECORDS_PLUGIN)
    assert program.ask("lib.row.a") == "1"
    project.write({"lib.py": decorated.replace("= 1\n", "= 1\n    b: int = 2\n")})
    assert program.reloaded()["notes"] == []
    assert program.ask("lib.Row.columns, lib.row") == "(['a', 'b'], Row(a=1, b=2))"


def test_the_adapter_of_a_library_that_is_itself_watched_is_there_for_the_first_edit(project):
    project.write({"forms.py": sample("forms.py")})  # it hides the installed one
    program = start_with_library(project, "forms", LIB)
    assert program.ask("'forms_plugin' in sys.modules") == "False"
    project.edit("lib.py", "20", "25")
    assert program.reloaded()["notes"] == []
    assert program.ask(SIZES) == "{'name': 10, 'secret': 25, 'email': 30}"
