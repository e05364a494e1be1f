import json

import pytest

from dlmp.cli import main
from tests.support.prices import DOWNLOADS


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(text, *options):
        (path := tmp_path / "file.csv").write_text(text)
        with pytest.raises(SystemExit) as exit:
            main(["inspect", str(path), *options])
        assert exit.value.code == 0
        return capsys.readouterr().out

    return run


def test_prices_are_summed_up_with_their_holes(inspect):
    text = inspect(DOWNLOADS["entsoe spring"][0])
    assert "Layout: ENTSO-E" in text and "mean 29.18, lowest -3.75 at 2026-03-29T01:00:00Z" in text
    assert "Holes: 2026-03-29T02:00:00Z to 2026-03-29T03:00:00Z." in text


def test_a_choice_is_shown_and_can_be_made(inspect):
    text = DOWNLOADS["ercot real-time"][0]
    assert "'LZ', 'LZEW'" in inspect(text)
    keys = ("price_where.SettlementPointType=LZEW", "price_range=-250,5000")
    summary = json.loads(inspect(text, "--json", *(f"--substation={key}" for key in keys)))
    assert (summary["mean"], summary["minutes"], summary["stamp"]) == (23, [15], "end")


def test_meters_are_summed_up(inspect):
    rows = [f"2026-06-01T12:{m:02}Z,a,b,{m},,230" for m in (0, 15, 30, 45)]
    rows += [f"2026-06-01T12:{m:02}Z,roof,,-4,1," for m in (0, 15, 45)]
    text = "\n".join(["time,name,phase,p_kw,q_kvar,v_mag", *rows])
    lines = [" ".join(line.split()) for line in inspect(text).splitlines()]
    assert "+18.5 kW" in lines[1]
    assert lines[-2:] == ["a.b 15 4 0.0% +22.50 - 230.0", "roof 15 3 25.0% -4.00 +1.00 -"]
    assert json.loads(inspect(text, "--json"))["end"] == "2026-06-01T13:00:00Z"
