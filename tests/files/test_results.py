from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dlmp.files.results import FILES, ClearingFiles
from tests.support.field import made_clearing


def test_later_columns_and_names_that_a_spreadsheet_would_run(tmp_path):
    first = made_clearing()
    prices = replace(first.prices, buses=("=1+1", "-7", "a,b"), extra={"lpv": np.ones((2, 3))})
    with ClearingFiles(tmp_path) as files:
        files.write(first)
        files.write(replace(first, prices=prices))
    table = pd.read_csv(tmp_path / "prices.csv")
    assert table.bus[6:9].tolist() == ["'=1+1", "-7", "a,b"]
    assert table.lpv.isna().tolist() == [True] * 6 + [False] * 6
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)


def test_a_run_that_fails_gives_no_results(tmp_path):
    with pytest.raises(KeyboardInterrupt), ClearingFiles(tmp_path) as files:
        files.write(made_clearing())
        raise KeyboardInterrupt
    assert not list(tmp_path.glob("*.csv"))
