"""`dlmp simulate`"""

import shlex
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

import typer
from typer import Option

from dlmp.cli.options import Preset

if TYPE_CHECKING:
    from dlmp.simulators.scenario import Scenario

_MOST_HOURS = 24 * 366
_FOR_A_RECORDING = ("recording", "config", "broker", "speed")
_FOR_A_PILOT = ("plant", "file_errors", "meter_minutes", "meter_share", "meter_delay")


def simulate(
    context: typer.Context,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder for the configuration, and any recording."),
    ] = None,
    broker: Annotated[
        str | None,
        Option(metavar="mqtt://HOST:PORT", help="Publish here, in place of writing a recording."),
    ] = None,
    pmu: Annotated[
        str | None,
        Option(metavar="tcp://HOST:PORT", help="Or serve IEEE C37.118 here. Also udp://."),
    ] = None,
    clock: Annotated[
        Literal["wall", "data"],
        Option(help="The daemon's clock. With wall, frames carry the present time."),
    ] = "data",
    speed: Annotated[
        float | None,
        Option(
            metavar="X", help="Times real time. By default, as fast as it clears, or 1 with --pmu."
        ),
    ] = None,
    recording: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Publish this recording, in place of a feeder. Repeatable."),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="The recording's configuration.")
    ] = None,
    hours: Annotated[float, Option(metavar="H", help="How long to simulate.")] = 3,
    start: Annotated[
        str | None, Option(metavar="TIME", help="When it starts, by default 2026-06-01T15:00:00Z.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Decides all that is random.")] = 0,
    network: Annotated[
        Path | None,
        Option(metavar="FILE", help="A network file, in place of the 33-bus study."),
    ] = None,
    buses: Annotated[
        int | None,
        Option(metavar="N", max=20_000, help="A random feeder, in place of the 33-bus study."),
    ] = None,
    metered: Annotated[
        int | None, Option(metavar="N", help="How many buses have a device. By default, all.")
    ] = None,
    loops: Annotated[int, Option(metavar="N", help="Closed loops in a random feeder.")] = 0,
    levels: Annotated[int, Option(metavar="N", help="Its voltage levels, 1 to 3.")] = 1,
    event: Annotated[
        list[str] | None,
        Option(
            metavar="KIND:MINUTE",
            help="A change to it: switching, capacitor, substation-tap or transformer-tap. "
            "Repeatable.",
        ),
    ] = None,
    feeder: Annotated[
        str | None,
        Option(metavar="KIND", help="A random unbalanced feeder: suburban, rural or low-voltage."),
    ] = None,
    pilot: Annotated[
        bool,
        Option("--pilot", help="Give its market a wrong file, a few PMUs and smart meters."),
    ] = False,
    plant: Annotated[
        list[str] | None,
        Option(
            metavar="KIND",
            help="A fault in the pilot's file: tap, switch, capacitor or phase. Repeatable.",
        ),
    ] = None,
    file_errors: Annotated[
        bool, Option(help="Everyday errors in the pilot's file: lengths, loads and taps.")
    ] = True,
    meter_minutes: Annotated[int, Option(metavar="N", help="Smart meters' interval.")] = 15,
    meter_share: Annotated[
        float, Option(metavar="X", help="The share of customers with a smart meter.")
    ] = 0.9,
    meter_delay: Annotated[
        float, Option(metavar="MINUTES", help="How late a reading may reach a running market.")
    ] = 0,
    stepping: Annotated[
        bool, Option("--stepping", help="An unbalanced feeder's regulators step during the run.")
    ] = False,
    loop: Annotated[
        Literal["open", "closed"] | None,
        Option(
            help="A recording's participants follow the true prices (open) or the market's. "
            "By default it is open if the feeder is unbalanced."
        ),
    ] = None,
    rate: Annotated[float, Option(metavar="X", help="Frames a second from each device.")] = 0.2,
    preset: Preset = "bench",
    solar: Annotated[
        bool,
        Option("--solar", help="Add solar plants, rated inverters and loads that bid a price."),
    ] = False,
    noise: Annotated[bool, Option(help="Meter errors, and a wandering source.")] = True,
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="KIND[:DEVICE]",
            help="late, out-of-order, duplicated, missing, frozen, spiking, nan, future, silent, "
            "reversed-ct or wrong-kv. Repeatable.",
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the files in --out.")] = False,
) -> None:
    """Write a simulated feeder's recording, or publish a feeder or a recording to a broker."""
    from dlmp.common.errors import InputError
    from dlmp.simulators.choices import Unbalanced, chosen_scenario, chosen_start
    from dlmp.simulators.files import require_room
    from dlmp.simulators.smart_meters import SmartMeters
    from dlmp.simulators.wrong_file import FileErrors, Plant

    sources = {name: context.get_parameter_source(name) for name in context.params}
    given = [name for name, source in sources.items() if source and source.name != "DEFAULT"]

    def refuse(names: list[str] | tuple[str, ...], why: str) -> None:
        if wrong := [name for name in given if name in names]:
            raise InputError(f"--{wrong[0].replace('_', '-')} {why}: leave it out")

    if speed is not None and not speed >= 0.01:
        raise InputError(f"--speed is {speed:g}: give 0.01 or more, where 1 is real time")
    if recording:
        if clock == "data" and "clock" in given:
            given.remove("clock")
        refuse([n for n in given if n not in _FOR_A_RECORDING], "does not apply to a --recording")
        if config is None or broker is None:
            raise InputError("a --recording is published: add its --config, and a --broker")
        _publish_recording(recording, config, broker, speed)
        return
    refuse(["config"], "goes with --recording, since a simulated feeder writes its own")
    if broker is not None:
        refuse(["pmu"], "does not go with --broker")
    elif pmu is None:
        refuse(["clock", "speed"], "goes with --broker or --pmu")
    if clock == "wall":
        refuse(["start", "speed"], "does not go with --clock wall, which runs in the present")
    if out is None:
        raise InputError("give --out DIR for the feeder's files, or a --recording to publish")
    if not 0.001 <= hours <= _MOST_HOURS:
        raise InputError(f"--hours is {hours:g}: give from 0.001 to {_MOST_HOURS}")
    duration, unbalanced = timedelta(hours=hours), None
    if broker is not None or pmu is not None:
        refuse(["loop"], "goes with a recording, and not with --broker or --pmu")
    if not pilot:
        refuse(_FOR_A_PILOT, "goes with --pilot")
    if network.suffix.lower() == ".dss" if network else feeder is not None or pilot:
        unbalanced = Unbalanced(
            kind=feeder,
            pilot=pilot,
            errors=replace(
                FileErrors() if file_errors else FileErrors(length=0, load=0, tap_steps=0),
                planted=cast("tuple[Plant, ...]", tuple(plant or ())),
            ),
            smart_meters=SmartMeters(
                minutes=meter_minutes, share=meter_share, late_minutes=meter_delay
            ),
            stepping=duration if stepping else None,
        )
    else:
        refuse(["feeder", "pilot", "stepping"], "needs a random --feeder or an OpenDSS --network")
    scenario = chosen_scenario(
        seed=seed,
        network=network,
        buses=buses,
        metered=metered,
        loops=loops,
        levels=levels,
        events=event or (),
        faults=fault or (),
        rate=rate,
        preset=preset,
        solar=solar,
        noise=noise,
        start=chosen_start(start, clock == "wall"),
        unbalanced=unbalanced,
    )
    if pmu is not None:
        _serve(scenario, duration, out, pmu, None if clock == "wall" else speed or 1, force)
        return
    if not force:
        require_room(scenario, duration, out, with_recording=broker is None)
    if broker is None:
        _record(scenario, duration, out, loop == "closed" if loop else unbalanced is None)
    else:
        _publish_feeder(scenario, duration, out, broker, clock, speed)


def _record(scenario: "Scenario", duration: timedelta, out: Path, closed: bool) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from dlmp.common.times import duration_ns, to_ns
    from dlmp.simulators.files import RECORDING_FILE, write_world

    _describe(scenario, duration)
    console, path, start_ns = Console(stderr=True), out / RECORDING_FILE, to_ns(scenario.start)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=duration_ns(duration))

        def reached(time_ns: int) -> None:
            bar.update(task, completed=time_ns - start_ns)

        config = write_world(scenario, duration, out, closed=closed, progress=reached)
    command = ["dlmp", "replay", path, "--config", config, "--out", out / "results"]
    typer.echo(f"Wrote {path}. Clear it with:\n  {shlex.join(map(str, command))}")


def _publish_feeder(
    scenario: "Scenario",
    duration: timedelta,
    out: Path,
    broker: str,
    clock: str,
    speed: float | None,
) -> None:
    import asyncio

    from dlmp.config.service import broker_address
    from dlmp.simulators.files import write_market
    from dlmp.simulators.playback import Pace
    from dlmp.simulators.publish import publish_live, publish_world
    from dlmp.simulators.world import World

    broker_address(broker)
    pace, world = Pace(scenario.config, speed), World(scenario)
    _describe(scenario, duration)
    config = write_market(scenario, duration, out)
    _invite(config, broker, clock)
    if clock == "wall":
        frames = asyncio.run(publish_live(world, duration, broker))
    else:
        frames = asyncio.run(publish_world(world, duration, broker, pace, _cleared))
    typer.echo(f"Published {frames:,} frames.")


def _serve(
    scenario: "Scenario", duration: timedelta, out: Path, pmu: str, speed: float | None, force: bool
) -> None:
    import asyncio

    from dlmp.common.errors import InputError
    from dlmp.config.field import Endpoint
    from dlmp.simulators.files import require_room, write_market
    from dlmp.simulators.pmu_server import PmuServer
    from dlmp.simulators.publish import serve_pmus

    for fault in scenario.faults:
        if fault.kind in ("late", "out-of-order", "duplicated", "future"):
            raise InputError(
                f"--fault {fault.kind} needs --broker: with --pmu, all devices share each frame"
            )
    try:
        Endpoint.of(pmu)
    except ValueError as error:
        raise InputError(f"--pmu: {error}") from None
    server = PmuServer(scenario.config, scenario.frames_per_second)
    served = replace(scenario, config=server.configured(pmu))
    if not force:
        require_room(served, duration, out, with_recording=False)
    _describe(scenario, duration)
    command = shlex.join(["dlmp", "gateway", str(write_market(served, duration, out))])
    typer.echo(f"Serving at {pmu}, for:\n  {command}")
    frames = asyncio.run(serve_pmus(scenario, duration, server, pmu, speed))
    typer.echo(f"Served {frames:,} frames.")


def _publish_recording(paths: list[Path], config: Path, broker: str, speed: float | None) -> None:
    import asyncio

    from dlmp.config import load_config
    from dlmp.config.service import broker_address
    from dlmp.simulators.playback import Pace
    from dlmp.simulators.publish import publish_recording

    broker_address(broker)
    market = load_config(config)
    pace = Pace(market, speed)
    _invite(config, broker, "data")
    frames = asyncio.run(publish_recording(paths, market, broker, pace, _cleared))
    typer.echo(f"Published {frames:,} frames.")


def _describe(scenario: "Scenario", duration: timedelta) -> None:
    from dlmp.common.times import iso

    config, buses = scenario.config, {bus.id for bus in scenario.feeder.buses}
    typer.echo(
        f"{config.market.name}: {len(buses)} buses, {len(config.bus)} metered, "
        f"{len(config.participants)} participants, from {iso(scenario.start)}."
    )
    for event in scenario.events:
        missed = "" if event.time < scenario.start + duration else " (after the end: raise --hours)"
        typer.echo(f"Event at {iso(event.time)}{missed}: {event.describe()}.")
    for fault in scenario.faults:
        typer.echo(f"Fault: {fault.describe()}.")
    for difference in scenario.differences:
        typer.echo(f"Wrong in the file: {difference.describe()}.")


def _invite(config: Path, broker: str, clock: str) -> None:
    command = shlex.join(["dlmp", "run", str(config), "--broker", broker, "--clock", clock])
    lead = "Publishing now, for" if clock == "wall" else "Frames will flow once this is running"
    typer.echo(f"{lead}:\n  {command}")


def _cleared(at: datetime) -> None:
    from dlmp.common.times import iso

    typer.echo(f"The daemon cleared {iso(at)}.")
