"""Syntax that came after SQLite 3.34, which RHEL 9 has."""

import ast
import re
from pathlib import Path

import dlmp.daemon.store

LATER = re.compile(
    r"ON CONFLICT\s+DO UPDATE|\bRETURNING\b|DROP COLUMN|MATERIALIZED|\bSTRICT\b|->>"
    r"|(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM|unixepoch\("
)


def test_no_statement_needs_a_later_version():
    for path in Path(dlmp.daemon.store.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not LATER.search(node.value), path
