from dlmp.config import Config
from scripts import reference


def test_the_reference_is_current():
    current = reference.PAGE.read_text(encoding="utf-8") == reference.reference()
    assert current, "docs/reference.md is stale: run `python scripts/reference.py`"


def test_every_table_of_the_configuration_and_its_keys_are_there():
    text = reference.reference()
    assert '| `model` | text | `"phasor"` | The grid model. |' in text
    assert "| `from_bus` | text | required |" in text
    for table in set(Config.model_fields) - {"version"}:
        assert f"### `[{table}]`" in text or f"### `[[{table}]]`" in text


def test_every_key_and_field_has_a_docstring():
    assert [row for row in reference.reference().splitlines() if row.endswith("|  |")] == []
