"""Running `settle` and `correct`, and reading their tables."""

import csv
from decimal import Decimal

import pytest

from dlmp.cli import main


def dlmp(*arguments):
    with pytest.raises(SystemExit) as exit:
        main(list(map(str, arguments)))
    return exit.value.code


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def column(path, name):
    """Exact sums of a column, by account."""
    sums = {}
    for row in rows(path):
        sums[row["account"]] = sums.get(row["account"], 0) + Decimal(row[name])
    return sums
