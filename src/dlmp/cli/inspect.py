"""`dlmp inspect`"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer


def inspect(
    file: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Recordings, captures or folders, or one network."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    draft: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a first configuration here.")
    ] = None,
    recording: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="A key of [recording], such as time_zone=Europe/Berlin. Repeatable.",
        ),
    ] = None,
) -> None:
    """Tell what a recording, a capture or a network file holds."""
    from dlmp.market.errors import InputError
    from dlmp.streamer.config.checks import validate
    from dlmp.streamer.config.field import RecordingTable
    from dlmp.streamer.recording.draft import draft_config
    from dlmp.streamer.recording.folders import stem
    from dlmp.streamer.recording.survey import Survey
    from dlmp.streamer.text import write_whole

    if file[0].name.lower().removesuffix(".gz").endswith((".m", ".json", ".toml")):
        if len(file) > 1 or as_json or draft or recording:
            raise InputError(f"{file[0]}: a network file is inspected alone: leave out the rest")
        from dlmp.market.network.flow import describe
        from dlmp.streamer.networks.read import read_network

        typer.echo(describe(read_network(file[0])))
        return
    if draft and draft.exists():
        raise InputError(f"{draft}: exists already: remove it, or choose another --draft")
    stated = {key.strip(): value for key, _, value in (p.partition("=") for p in recording or ())}
    options = validate(RecordingTable, stated, "--recording")
    try:
        survey = Survey(file, options)
    except InputError as error:
        hint = " (here, as --recording KEY=VALUE)" if "[recording]" in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    summary = survey.summary()
    typer.echo(json.dumps(summary, indent=2) if as_json else "\n".join(_lines(summary)))
    if draft:
        with write_whole(draft) as out:
            out.write(draft_config(survey, stem(file[0].absolute())))
        typer.echo(f"Wrote {draft}. Check its marked lines.", err=as_json)


def _lines(summary: dict[str, Any]) -> list[str]:
    devices = summary["devices"]
    lines = [
        f"Format: {summary['format']}. Frames: {summary['frames']:,}. Devices: {len(devices):,}.",
        f"From {summary['start']} to {summary['end']} ({summary['span_seconds']:,.2f} s).",
    ]
    for stream in summary["streams"]:
        sender = f" from {stream['host']}" if stream["host"] else ""
        lines.append(f"Stream {stream['id_code']}{sender}, in its first frame:")
        for station in stream["stations"]:
            values = [
                f"{p['name']} {_number(p['magnitude'])} {p['unit']} at {_number(p['degrees'])} deg"
                for p in station["phasors"]
            ]
            values.append(_number(station["frequency_hz"], " Hz"))
            lines.append(f"  {station['name']} (ID code {station['id_code']}): {', '.join(values)}")
    table: list[tuple[str, ...]]
    table = [("device", "frames", "usable", "per second", "gaps", "longest", "kV", "channels")]
    table += [
        (
            device["name"],
            f"{device['frames']:,}",
            f"{device['usable_frames']:,}",
            _number(device["rate"]),
            f"{device['gaps']:,}",
            _number(device["longest_gap_seconds"], " s"),
            _number(device["voltage_kv"]),
            ", ".join(device["channels"]),
        )
        for device in devices
    ]
    if len({row[-1] for row in table[1:]}) == 1:
        lines.append(f"Channels of each device: {table[1][-1]}.")
        table = [row[:-1] for row in table]
    widths = [min(max(map(len, column)), 40) for column in zip(*table, strict=True)]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    problems = [device["problem"] for device in devices if device["problem"]]
    if notes := [*problems[:3], *summary["warnings"]]:
        lines += ["", *(f"Warning: {note}" for note in notes)]
    # Names come from the file, and must not steer the terminal.
    return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


def _number(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:g}{unit}"
