"""`dlmp replay`"""

import json
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from dlmp.cli.options import Model, Policy

_LISTED = 8
# With a first configuration these are likelier than bad wiring, and look just like it.
_CHECK_FIRST = """Check the configuration before the wiring:
  Current counts into the feeder at each bus, and away from a line's from_bus.
  So meters at loads mostly need direction = "reverse" in [[device]], but the substation's and
  the lines' then need "forward".
  A device that meters a line needs a [[line]]. As a [[bus]], it may be called reversed."""


def replay(
    recording: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...",
            help="CSV, Parquet or capture files, or folders of them. Or a daemon's state folder.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for prices.csv and other results.")
    ],
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The market's TOML file. With a state, one to try."),
    ] = None,
    model: Model = None,
    policy: Policy = None,
    day: Annotated[
        str | None, typer.Option(metavar="DATE|yesterday", help="Of a state: one day, in UTC.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of a state: the first clearing.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of a state: the first that is left out.")
    ] = None,
) -> None:
    """Clear a recording or a daemon's past again, and write its prices and dispatch."""
    from dlmp.common.errors import InputError
    from dlmp.daemon.replay import is_state

    if states := [path for path in recording if is_state(path)]:
        from dlmp.cli.replay_state import replay_state, span_of, what_if_of

        if len(recording) > 1:
            raise InputError(f"{states[0]}: a state folder is replayed alone: give nothing else")
        replay_state(states[0], out, span_of(start, end, day), what_if_of(config, model, policy))
    elif day or start or end:
        raise InputError(f"{recording[0]}: --day, --start and --end need a state folder: give one")
    elif config is None:
        raise InputError(f"{recording[0]}: this is no state folder: give a recording its --config")
    else:
        _replay_recording(recording, config, out, model, policy)


def _replay_recording(
    recording: list[Path], config: Path, out: Path, model: str | None, policy: str | None
) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from dlmp.common.errors import InputError
    from dlmp.common.flags import Cause
    from dlmp.common.text_files import write_whole
    from dlmp.common.times import iso
    from dlmp.config import load_config
    from dlmp.config.field_checks import check_targets
    from dlmp.daemon.openadr.events import price_events
    from dlmp.daemon.store.inputs_file import writing_inputs
    from dlmp.engine.replay import Replay
    from dlmp.files.results import FILES, INPUTS, ClearingFiles
    from dlmp.files.run_record import RunRecord
    from dlmp.streamer.recording import recording_files

    market = load_config(config).overridden(model=model, policy=policy)
    inputs = [config, market.substation.price_file, market.market.forecast_file]
    inputs.append(market.market.meter_file)
    outputs = [out / name for name in FILES]
    outputs += [out / "openadr.jsonl"] if market.openadr else []
    for path in [*recording, *inputs]:
        if path and path.resolve() in [output.resolve() for output in (*outputs, out / INPUTS)]:
            raise InputError(f"{path}: the results would overwrite it: choose another --out")
    recording = recording_files(recording, [*inputs, *outputs, out / INPUTS])
    warnings = _Listing()
    run = Replay(market, recording, warnings.add)
    check_targets(market, run.pipeline.nodes)
    qualities: Counter[str] = Counter()
    flagged, events = _Listing(), _Listing()
    first = last = ""
    miswired = False
    record = RunRecord.of(market, run.pipeline.nodes)
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, disable=not console.is_terminal)
    openadr = write_whole(outputs[-1]) if market.openadr else nullcontext(None)
    with (
        bar,
        writing_inputs(out) as kept,
        ClearingFiles(out, record) as files,
        openadr as lines,
    ):
        size = sum(path.stat().st_size for path in recording if path.is_file())
        task = bar.add_task("Reading", total=size or None)
        for result in run.results(lambda count: bar.advance(task, count)):
            clearing = result.clearing
            files.write(clearing)
            kept.add(result, market)
            if lines:
                lines.writelines(
                    f"{json.dumps(e)}\n" for e in price_events(clearing, market).values()
                )
            last = iso(clearing.cleared_at)
            first = first or last
            qualities[clearing.quality()] += 1
            if clearing.flags:
                miswired |= any(map(Cause.LINE_REVERSED.raised, clearing.flags))
                periods = range(len(clearing.period_starts))
                t = next((t for t in periods if clearing.reason(t)), 0)
                which = f" (advisory period {t + 1})" if t else ""
                flagged.add(f"{last} {clearing.quality(t)}{which}: {clearing.reason(t)}")
            record.add_faults(clearing.cleared_at, result.faults)
            record.shadow += [clearing.cleared_at] * market.market.shadow
            record.add_events(run.pipeline.take_events())
            bar.update(task, description=f"Cleared {last}")
        record.add_events(run.pipeline.take_events())
    for event in record.events:
        events.add(f"{iso(event.time)} {event.message}")
    typer.echo(f"Cleared {first} to {last}. Binding periods: {_tally(qualities)}.")
    flagged.show("Flagged clearings")
    events.show("Events")
    warnings.show("Warnings")
    if miswired or any(event.kind == "device_miswired" for event in record.events):
        typer.echo(_CHECK_FIRST)
    typer.echo(
        f"Frames from configured devices: {run.frames.total():,}. "
        f"Dropped: {_tally(run.pipeline.drops)}."
    )
    if silent := [device for device in market.devices if not run.frames[device]]:
        typer.echo(f"Devices with no frame: {', '.join(silent)}.")
    typer.echo(f"Wrote {', '.join(map(str, outputs[:-1]))} and {outputs[-1]}.")


class _Listing:
    """The first few of any number of lines."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._count = 0

    def add(self, line: str) -> None:
        self._count += 1
        if self._count <= _LISTED:
            self._lines.append(line)

    def show(self, title: str) -> None:
        if self._count:
            more = [f"and {self._count - _LISTED:,} more"] if self._count > _LISTED else []
            typer.echo("\n  ".join([f"{title}:", *self._lines, *more]))


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common() if count) or "none"
