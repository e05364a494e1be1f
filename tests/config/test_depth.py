import tomllib

import pytest

from dlmp.common.errors import InputError
from dlmp.config.files import read_toml

DOTS = "a." * 20_000 + "a"


@pytest.mark.parametrize(
    "line",
    ["@ = 1", "[@]", "[[@]]", "x = {@ = 1}", 'x = ["""a"""", {@ = 1}]', "x = ['#', {@ = 1}]"],
)
@pytest.mark.parametrize("part", ["a.", ' "#\\"" . ', "'.'\t."])
def test_a_deep_key_is_refused_before_it_is_parsed(tmp_path, monkeypatch, line, part):
    monkeypatch.delattr(tomllib, "loads")
    (path := tmp_path / "a.toml").write_text("# it's\n" + line.replace("@", part * 20_000 + "a"))
    with pytest.raises(InputError, match="line 2: a key has over 32 dotted parts"):
        read_toml(path)


def test_short_keys_cannot_add_up_to_a_deep_one(tmp_path):
    (path := tmp_path / "a.toml").write_text("x = " + "{a.a.a.a.a = " * 50 + "1" + "}" * 50)
    with pytest.raises(InputError, match="nested over 32 deep"):
        read_toml(path)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_text_are_no_key(tmp_path, quote):
    text = "\n".join(["x"] * (len(quote) == 3) + [DOTS])
    (path := tmp_path / "a.toml").write_text(f"# {DOTS}\na.b = {quote}{text}{quote}\n")
    assert read_toml(path) == {"a": {"b": text}}
