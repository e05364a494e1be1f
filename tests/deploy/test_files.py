"""The deployment files that the tests can only read."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from dlmp.cli import app

DEPLOY = Path(__file__).parents[2] / "deploy"
UNIT, DOCKERFILE = ((DEPLOY / name).read_text() for name in ("dlmp.service", "Dockerfile"))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd")
def test_systemd_accepts_the_unit(tmp_path):
    (unit := tmp_path / "dlmp.service").write_text(
        UNIT.replace("/opt/dlmp/bin/dlmp", sys.executable)
    )
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and "dlmp.service" not in done.stderr


def test_the_unit_and_the_image_start_the_daemon_with_options_that_it_has():
    in_unit = shlex.split(re.search(r"^ExecStart=(.*)", UNIT, re.M)[1])[1:]
    assert json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.M)[1]) == in_unit
    command = typer.main.get_command(app).commands[in_unit[0]]
    assert str(command.make_context("run", in_unit[1:]).params["state"]) == "/var/lib/dlmp"


def test_what_is_copied_and_mounted_exists():
    for sources in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.M):
        assert all((DEPLOY.parent / name).exists() for name in sources.split())
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            operators = source.startswith(("./certs/", "./market"))
            assert operators or source in compose["volumes"] or (DEPLOY / source).exists()
        assert all(port.startswith(("127.0.0.1:", "8883:")) for port in service["ports"])


def test_every_image_names_one_release():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    for image in (service["image"] for service in services if "build" not in service):
        assert re.search(r":v?\d+\.\d+\.\d+$", image), image
