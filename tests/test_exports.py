"""What the top of the package promises. import-linter holds the order of the packages."""

import subprocess
import sys

import dlmp


def test_the_command_line_starts_without_the_numerics():
    code = "import sys, dlmp.cli; print(*{'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_all_that_is_exported_exists():
    assert all(getattr(dlmp, name) for name in dlmp.__all__)
