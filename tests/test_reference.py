import pytest
from pydantic import BaseModel

from dlmp.streamer.config import Config
from scripts import reference


def test_the_reference_is_current():
    current = reference.PAGE.read_text(encoding="utf-8") == reference.reference()
    assert current, "docs/reference.md is stale: run `python scripts/reference.py`"


def test_every_table_of_the_configuration_and_its_keys_are_there():
    text = reference.reference()
    assert '| `model` | text | `"phasor"` | The grid model. |' in text
    assert "| `nominal_kv` | number, > 0 | required |" in text
    for table in set(Config.model_fields) - {"version"}:
        assert f"### `[{table}]`" in text or f"### `[[{table}]]`" in text


def test_a_key_with_no_docstring_is_refused(monkeypatch):
    class Bare(BaseModel):
        size: int

    monkeypatch.setitem(reference.MODELS, "bare", Bare)
    with pytest.raises(SystemExit, match=r"Bare\.size has no docstring"):
        reference.reference()
