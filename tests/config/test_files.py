import pytest

from dlmp.common.errors import InputError
from dlmp.config import load_config, write_config

BASE = """
[market]
name = "Süd"

[substation]
bus = "1"
price_file = "spot.csv"

[[bus]]
id = 1
device = "pmu1"
nominal_kv = 12.66
"""
OPENADR = '[openadr]\nprogram_id = "p"\ncurrency = "EUR"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_marks_line_ends_and_paths(tmp_path, encoding):
    (path := tmp_path / "m.toml").write_text(BASE, encoding, newline="\r\n")
    config = load_config(path)
    assert (config.market.name, config.bus[0].id) == ("Süd", "1")
    assert config.substation.price_file == tmp_path / "spot.csv"


def test_what_is_written_loads_the_same(tmp_path):
    text = """
[[device]]
id = "*"
direction = "reverse"
[[device]]
id = "pmu1"
direction = "forward"
channels = { v = "U1" }
[[gateway.stream]]
address = "tcp://127.0.0.1:4712"
id_code = 1
"""
    (tmp_path / "a.toml").write_text(BASE + text + OPENADR, "utf-8")
    write_config(config := load_config(tmp_path / "a.toml"), tmp_path / "b.toml")
    assert load_config(tmp_path / "b.toml") == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2" + BASE, "version is 2.* upgrade dlmp"),
        (BASE + "v_min = 0.9", r"\[\[bus\]\] number 1 \(id 1\): unknown key 'v_min'.*'v_min_pu'"),
        (BASE + "v_min_pu = 0,9", "this is not TOML.* line 13"),
        (BASE + "v_min_pu = true", "true is not a number"),
        (BASE + "v_min_pu = nan", "v_min_pu: nan should be a finite number"),
        (BASE.replace('"pmu1"', "1.10"), "put it in quotes"),
        (BASE.replace("[[bus]]", "[bus]"), r"head each with \[\[bus\]\]"),
        (BASE.replace('name = "Süd"', ""), r"\[market\]: name is missing"),
        (BASE + '[[device]]\nid = "pmu"', "did you mean 'pmu1'"),
        (BASE + '[[device]]\nid = "pmu1"\n' * 2, r"two \[\[device\]\] tables"),
        (BASE + '[[device]]\nid = "*"\nchannels = { x = "a" }', "'x' is no quantity"),
        (BASE + '[[device]]\nid = "*"\ncurrent_scale = -1', "current_scale: -1 should be greater"),
        (BASE + '[recording]\ntime_zone = "Berlin"', "'Berlin' is no time zone"),
        (BASE + '[recording]\nencoding = "hex"', "'hex' is no encoding"),
        (BASE + '[[gateway.stream]]\nid_code = 1\nadress = "a"', "did you mean 'address'"),
        (BASE + '[[gateway.stream]]\nid_code = 1\naddress = "pmu:4712"', "write tcp://HOST:PORT"),
        (BASE + OPENADR + 'vtn = "http://vtn.invalid"', "write https://"),
        (BASE + OPENADR + 'targets = { 2 = "a" }', r"'2' is no \[\[bus\]\]"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_refusals_name_the_place_and_the_mend(tmp_path, text, message):
    (path := tmp_path / "m.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=rf"m\.toml.*({message})"):
        load_config(path)
