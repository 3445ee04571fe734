import pytest

from rewire._cli.options import parse
from rewire._model.settings import DEFAULT_POLL_SECONDS, SettingsError


@pytest.fixture(autouse=True)
def _in_a_project(tmp_path, monkeypatch):
    (tmp_path / "main.py").touch()
    (tmp_path / "src").mkdir()
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("words", "field", "value"),
    [
        ("--poll", "poll", DEFAULT_POLL_SECONDS),
        ("--poll 2", "poll", 2),
        ("--poll=.1", "poll", 0.1),
        ("--quiet-period 0", "quiet_period", 0),
        ("--no-relink", "relink", False),
        ("--no-live-loops", "live_loops", False),
        ("-q", "verbosity", -1),
        ("-v", "verbosity", 1),
        ("--log-format=json", "log_format", "json"),
        ("--restart", "restart", "refused"),
        ("--restart=always", "restart", "always"),
        ("--plugin a --plugin b", "plugins", ("a", "b")),
        ("--retry a.b:C.d --", "retry", ("a.b:C.d",)),
    ],
)
def test_options_stop_at_the_script(words, field, value):
    settings, program = parse([*words.split(), "main.py", "--listen"])
    assert getattr(settings, field) == value
    assert (program.target, program.arguments, settings.listen) == ("main.py", ["--listen"], False)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--poll 0 main.py", "poll must be a positive number"),
        ("--quiet-period nan main.py", "quiet-period must be"),
        ("--log-format xml main.py", "one of text, json"),
        ("--watch absent main.py", "cannot watch 'absent'"),
        ("--retry main main.py", "MODULE:FUNCTION"),
        ("--listen=1 main.py", "takes no value"),
        ("--watch", "needs a value"),
        ("-m", "name a script"),
    ],
)
def test_a_bad_option_is_named(words, complaint):
    with pytest.raises(SettingsError, match=complaint):
        parse(words.split())


def test_pyproject_is_found_above_and_the_command_line_wins(tmp_path, monkeypatch):
    table = "[tool.rewire]\nwatch = ['src']\nexclude = ['a']\nrelink = false\nquiet-period = 3"
    (tmp_path / "pyproject.toml").write_text(table)
    monkeypatch.chdir("src")
    settings, _ = parse(["--exclude", "b", "--quiet-period", "1", "-mapp"])
    assert settings.watch == (str(tmp_path.resolve() / "src"),)
    assert (settings.exclude, settings.relink, settings.quiet_period) == (("a", "b"), False, 1)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[tool.rewire]\nwacth = []", "unknown setting 'wacth'"),
        ("[tool]\nrewire = {relink = 'no'}", "relink must be true or false"),
        ("tool.rewire.exclude = [1]", "exclude must be a text or a list"),
        ("[tool.rewire]\npoll = ", "Invalid value"),
    ],
)
def test_a_bad_pyproject_is_named(tmp_path, text, complaint):
    (tmp_path / "pyproject.toml").write_text(text)
    with pytest.raises(SettingsError, match=f"pyproject.toml.*{complaint}"):
        parse(["main.py"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_does_not_hide_the_table(tmp_path, encoding):
    (tmp_path / "pyproject.toml").write_text("[tool.rewire]\nquiet-period = 0.3\n", encoding)
    assert parse(["main.py"])[0].quiet_period == 0.3
