"""The packages import one another in one direction only."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dlmp

ROOT = Path(dlmp.__file__).parent
ORDER = ["estimators", "market", "streamer", "simulators"]
CLOCKS_AND_SOCKETS = {"aiomqtt", "asyncio", "http", "socket", "sqlite3", "threading", "time"}


def imported(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_those_before_it(package):
    allowed = ORDER[: ORDER.index(package) + 1]
    ours = [(path, name) for path, name in imported(package) if name[0] == "dlmp"]
    assert ours
    assert [(path, name) for path, name in ours if name[1] not in allowed] == []


@pytest.mark.parametrize("package", ORDER[:2])
def test_the_numerics_have_no_clock_and_no_sockets(package):
    assert [(p, name) for p, name in imported(package) if name[0] in CLOCKS_AND_SOCKETS] == []


def test_the_command_line_starts_without_the_numerics():
    code = "import sys, dlmp.cli; print(*{'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_all_that_is_exported_exists():
    assert all(getattr(dlmp, name) for name in dlmp.__all__)
