"""`dlmp demo`"""

import shlex
import time
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dlmp.cli.options import Preset

if TYPE_CHECKING:
    from dlmp.cli.demo_market import Verdict
    from dlmp.simulators.scenario import Scenario

_COLUMNS = "{:<7} {:>9} {:>7} {:>7} {:>8}  {}"


def demo(
    hours: Annotated[float, typer.Option(metavar="H", help="How long to simulate.")] = 3,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Decides the noise.")] = 0,
    preset: Preset = "field",
    pilot: Annotated[
        bool,
        typer.Option(
            "--pilot", help="An unbalanced feeder with a wrong file, a few PMUs and smart meters."
        ),
    ] = False,
    stay: Annotated[
        bool, typer.Option("--stay", help="Serve the page after the end, until Ctrl-C.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder for a report, and the data behind it."),
    ] = None,
) -> None:
    """Run a broker, a simulated feeder and the daemon, and compare with the true prices."""
    started = time.monotonic()
    import asyncio
    import logging

    from dlmp.cli.demo_market import run_demo
    from dlmp.common.errors import InputError
    from dlmp.common.text_files import writing
    from dlmp.simulators.choices import Unbalanced, chosen_scenario

    if not 0.25 <= hours <= 168:
        raise InputError(f"--hours is {hours:g}: give from 0.25, which is one period, to 168")
    if out:
        with writing(out):
            if out.exists() and any(out.iterdir()):
                raise InputError(f"{out} is not empty: give --out a new folder")
    # The table shows each clearing's quality, so the daemon's warnings would only repeat it.
    logging.getLogger("dlmp").setLevel(logging.ERROR)
    unbalanced = Unbalanced(kind="suburban", pilot=True) if pilot else None
    scenario = chosen_scenario(seed=seed, preset=preset, unbalanced=unbalanced)
    terminal = _Terminal(scenario, hours, started, stay, out)
    try:
        asyncio.run(run_demo(scenario, timedelta(hours=hours), terminal, out))
    except KeyboardInterrupt:
        if not terminal.concluded:
            raise


class _Terminal:
    def __init__(
        self, scenario: "Scenario", hours: float, started: float, stay: bool, out: Path | None
    ) -> None:
        self._scenario, self._hours, self._started = scenario, hours, started
        self._stay, self._out = stay, out
        self._events = list(scenario.events)
        self._url = ""
        self.concluded = False

    def invite(self, url: str) -> None:
        self._url, scenario = url, self._scenario
        hint = "" if self._stay else " while it runs (--stay keeps it open, --out DIR saves it)"
        told, places = "is told nothing of its lines", "buses"
        if scenario.config.network:
            told = (
                f"has {len(scenario.config.devices)} PMUs, smart meters, and a network file with "
                "wrong lengths,\nloads and taps"
            )
            places = "phases of all buses"
        typer.echo(
            f"A simulated {len({bus.id for bus in scenario.feeder.buses})}-bus feeder with "
            f"{len(scenario.config.participants)} participants sends noisy synchrophasors over "
            f"MQTT.\nThe daemon {told}. Prices are per MWh, and times are "
            f"UTC.\nEach error is the mean over the {places}, against the true AC prices.\n"
            f"Watch it at {url}{hint}\n"
        )
        typer.echo(_COLUMNS.format("cleared", "wholesale", "lowest", "highest", "error", "quality"))

    def show(self, verdict: "Verdict") -> None:
        while self._events and self._events[0].time <= verdict.cleared_at:
            event = self._events.pop(0)
            typer.echo(f"{event.time:%H:%M}   Unknown to the daemon, {event.describe()}.")
        prices = (verdict.wholesale, verdict.price.min(), verdict.price.max())
        typer.echo(
            _COLUMNS.format(
                f"{verdict.cleared_at:%H:%M}",
                *(f"{price:.2f}" for price in prices),
                f"{verdict.error_percent().mean():.3f} %",
                f"{verdict.quality}: {verdict.reason}" if verdict.reason else verdict.quality,
            )
        )

    async def conclude(self, verdicts: "list[Verdict]") -> None:
        import asyncio

        import numpy as np

        errors = np.concatenate([verdict.error_percent() for verdict in verdicts])
        flat = np.concatenate([v.error_percent(v.wholesale) for v in verdicts]).mean()
        self.concluded = True
        if self._out:
            self._tell_of_files(self._out)
        typer.echo(
            f"\nSimulated {self._hours:g} h in {time.monotonic() - self._started:.0f} s. "
            f"The wholesale price at every bus would be off by {flat:.1f} %.\n"
            f"Error against the true AC prices: mean {errors.mean():.3f} %, "
            f"worst {errors.max():.2f} %, "
            f"over {errors.size:,} of {sum(verdict.nodes for verdict in verdicts):,} prices."
        )
        if self._stay:
            typer.echo(f"The page stays at {self._url} until Ctrl-C.")
            await asyncio.Event().wait()

    def _tell_of_files(self, out: Path) -> None:
        from dlmp.cli.demo_market import REPORT, STATE, TRUTH
        from dlmp.simulators.files import CONFIG_FILE

        if self._scenario.config.network:
            typer.echo(f"\nWrote {out / REPORT}.")
            return
        replay = [out / STATE / "recordings", "--config", out / CONFIG_FILE, "--model", "pls"]
        report = [out / STATE, out / "pls", "--reference", out / TRUTH, "--out", out / REPORT]
        typer.echo(f"\nWrote {out / REPORT}. Once the demo has ended, add another model with:")
        for words in (["replay", *replay, "--out", out / "pls"], ["report", *report]):
            typer.echo(f"  dlmp {shlex.join(map(str, words))}")
