"""`dlmp inspect`"""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from dlmp.cli.options import RecordingKeys, SubstationKeys, recording_table

_FIGURES = {
    "magnitude_noise": "noise in magnitude",
    "angle_noise": "noise in angle",
    "missing_share": "missing samples",
}
_MOSTLY_METERED = 0.8
# Instrument transformers may be out by this share of all the power that they measure.
_METER_ERROR = 0.02


def inspect(
    file: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Recordings, captures or folders, or one network."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    draft: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a first configuration here.")
    ] = None,
    recording: RecordingKeys = None,
    substation: SubstationKeys = None,
) -> None:
    """Tell what a recording, a capture, a network, or a file of prices or meters holds."""
    from dlmp.cli.inspect_series import series_text
    from dlmp.common.errors import InputError
    from dlmp.common.text_files import write_whole
    from dlmp.streamer.recording.draft import draft_config
    from dlmp.streamer.recording.folders import stem
    from dlmp.streamer.recording.survey import Survey

    if file[0].name.lower().removesuffix(".gz").endswith((".m", ".json", ".dss", ".toml")):
        if len(file) > 1 or as_json or draft or recording:
            raise InputError(f"{file[0]}: a network file is inspected alone: leave out the rest")
        from dlmp.engine.study import Study

        typer.echo(Study.load(file[0]).grid.describe())
        return
    if draft and draft.exists():
        raise InputError(f"{draft}: exists already: remove it, or choose another --draft")
    options = recording_table(recording)
    try:
        if text := series_text(file, options, substation or (), as_json=as_json, draft=bool(draft)):
            typer.echo(text)
            return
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
    table = [("device", "frames", "usable", "per second", "gaps", "longest", "kV")]
    table[0] += ("kW", "kvar", "phases", "channels")
    table += [
        (
            device["name"],
            f"{device['frames']:,}",
            f"{device['usable_frames']:,}",
            _number(device["rate"]),
            f"{device['gaps']:,}",
            _number(device["longest_gap_seconds"], " s"),
            _number(device["voltage_kv"]),
            _signed(device["p_kw"]),
            _signed(device["q_kvar"]),
            device["phases"] or "-",
            ", ".join(device["channels"]),
        )
        for device in devices
    ]
    if len({row[-1] for row in table[1:]}) == 1:
        lines.append(f"Channels of each device: {table[1][-1]}.")
        table = [row[:-1] for row in table]
    lines += ["", *_columns(table), "", *_balance(summary["balance"]), *_meters(summary)]
    problems = [device["problem"] for device in devices if device["problem"]]
    if record := [*problems[:3], *summary["warnings"]]:
        lines += ["", *(f"Warning: {note}" for note in record)]
    # Names come from the file, and must not steer the terminal.
    return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


def _balance(balance: dict[str, Any] | None) -> list[str]:
    if balance is None:
        return []
    rows = {
        "substation": f"{balance['head']}, taken for the substation",
        "supplying": "others that supply",
        "drawing": "others that draw",
        "sum": "sum: losses and unmetered load",
    }
    table: list[tuple[str, ...]] = [("into the feeder, if each is at a bus", "kW", "kvar")]
    table += [(name, *map(_signed, balance[key].values())) for key, name in rows.items()]
    head, supplying, drawing, total = (balance[key]["p_kw"] for key in rows)
    lines = _columns(table)
    if head > 0 and supplying > -drawing:
        lines.append(
            "The others supply more than they draw. Unless they meter generators or lines, they "
            'count out of the feeder, and need direction = "reverse".'
        )
    elif total < -_METER_ERROR * (abs(head) + supplying - drawing):
        lines.append(
            "More is drawn than supplied: the substation's or a generator's current is reversed, "
            "or a supply has no device."
        )
    return [*lines, ""]


def _meters(summary: dict[str, Any]) -> list[str]:
    whole, devices = summary["meters"], summary["devices"]
    if whole["class"] is None:
        return [f"The class of meter cannot be told: {whole['reason']}."]
    limits = " and ".join(_FIGURES[key] for key in whole["limited_by"])
    if whole["class"] == "worse":
        verdict = f"These meters are worse than any class in the manual, in their {limits}."
    else:
        verdict = f"Class of meter: {whole['class']}{limits and f', limited by {limits}'}."
    figures = zip(_FIGURES.values(), _figures(whole), strict=True)
    lines = [
        verdict,
        f"The median device, in samples of {whole['sample_seconds']} s: "
        f"{', '.join(f'{name} {value}' for name, value in figures)}.",
    ]
    if whole["reason"]:
        lines.append(f"Their noise cannot be told: {whole['reason']}.")
    classes = [device["meter"]["class"] or "unknown" for device in devices]
    if len(counts := Counter(classes)) > 1:
        lines.append(f"Devices: {', '.join(f'{n:,} {name}' for name, n in counts.most_common())}.")
    if (share := whole["metered_share"]) is None:
        lines.append("The share of the load that is metered cannot be told.")
    else:
        amount = f"About {share:.0%}" if share else "Under 5%"
        lines.append(f"{amount} of the load is metered.")
    if (share or 0) < _MOSTLY_METERED:
        lines.append("Unmetered load near a device can pass for its noise, and lower its class.")
    table = [("device", "class", *_FIGURES.values())]
    table += [(d["name"], c, *_figures(d["meter"])) for d, c in zip(devices, classes, strict=True)]
    return [*lines, "", *_columns(table)]


def _figures(meter: dict[str, Any]) -> list[str]:
    forms = zip(_FIGURES, ("{:.1e}", "{:.1e} rad", "{:.1%}"), strict=True)
    return ["-" if meter[key] is None else form.format(meter[key]) for key, form in forms]


def _columns(table: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [min(max(map(len, column)), 40) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _signed(value: float | None) -> str:
    return "-" if value is None else f"{value:+,.1f}"


def _number(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{value:g}{unit}"
