"""`dlmp demo`"""

import time
from datetime import timedelta
from typing import Annotated

import typer

_COLUMNS = "{:<7} {:>9} {:>7} {:>7} {:>8}  {}"


def demo(
    hours: Annotated[float, typer.Option(metavar="H", help="How long to simulate.")] = 3,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Decides the noise.")] = 0,
) -> None:
    """Run a broker, a simulated feeder and the daemon, and compare with the true prices."""
    started = time.monotonic()
    import asyncio
    import logging

    import numpy as np

    from dlmp.demo import Verdict, run_demo
    from dlmp.market.errors import InputError
    from dlmp.simulators.study import study33

    if not 0.25 <= hours <= 168:
        raise InputError(f"--hours is {hours:g}: give from 0.25, which is one period, to 168")
    # The table shows each clearing's quality, so the daemon's warnings would only repeat it.
    logging.getLogger("dlmp").setLevel(logging.ERROR)
    scenario = study33(seed=seed)
    config, events = scenario.config, list(scenario.events)
    typer.echo(
        f"A simulated {len(scenario.feeder.buses)}-bus feeder with {len(config.participants)} "
        f"participants sends noisy synchrophasors over MQTT.\n"
        "The daemon is told nothing of its lines. Prices are per MWh, and times are UTC.\n"
    )
    typer.echo(_COLUMNS.format("cleared", "wholesale", "lowest", "highest", "error", "quality"))

    def show(verdict: Verdict) -> None:
        while events and events[0].time <= verdict.cleared_at:
            event = events.pop(0)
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

    verdicts = asyncio.run(run_demo(scenario, timedelta(hours=hours), show))
    errors = np.concatenate([verdict.error_percent() for verdict in verdicts])
    flat = np.concatenate([v.error_percent(v.wholesale) for v in verdicts]).mean()
    typer.echo(
        f"\nSimulated {hours:g} h in {time.monotonic() - started:.0f} s. "
        f"The wholesale price at every bus would be off by {flat:.1f} %.\n"
        f"Error against the true AC prices: mean {errors.mean():.3f} %, "
        f"worst {errors.max():.2f} %, "
        f"over {errors.size:,} of {len(verdicts) * len(config.bus):,} prices."
    )
