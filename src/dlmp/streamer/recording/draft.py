"""A first configuration for what a survey has found."""

import re

import tomli_w

from dlmp.streamer.recording.device_summary import Device
from dlmp.streamer.recording.survey import Survey

# Common nominal voltages. A measured one is taken for the nearest, if that is within 6 %.
_LEVELS_KV = [0.208, 0.4, 0.48, 0.6, 0.69, 2.4, 3.3, 4.16, 6.6, 10, 11, 12.47, 13.2, 13.8, 15]
_LEVELS_KV += [20, 22, 24.9, 33, 34.5, 66, 69, 110, 115, 132, 138, 230]
_NEAR = 0.06
# Few single loads take this share of a feeder's power.
_LARGE_SHARE = 0.2


def draft_config(survey: Survey, name: str) -> str:
    """TOML that loads as it is. What the files cannot tell is marked `Check`."""
    devices = list(survey.devices.values())
    head, per_phase = survey.head, survey.per_phase
    lines = [
        "# A draft. Check each marked line before you trust a price.",
        "version = 1",
        "",
        "[market]",
        _pair("name", re.sub(r"[^\w.-]+", "-", name).strip("-")[:60] or "feeder"),
        f"sample_seconds = {survey.sample_seconds}",
        *["per_phase = true  # The phases differ too much for one price at each bus."] * per_phase,
        "",
        "[substation]",
        _pair("bus", _id(head)) + "  # Check: this device carries the most power.",
        'price = 50.0  # Check: the wholesale price per MWh, or price_file = "spot.csv".',
    ]
    if stated := survey.options.model_dump(exclude_defaults=True):
        lines += ["", "[recording]", *(_pair(key, value) for key, value in stated.items())]
    lines += [
        "",
        "# Check: a device that meters a line needs a [[line]] in place of its [[bus]]. Left as a",
        "# bus, it counts the loads beyond it twice, and spoils the prices until it is found out.",
    ]
    for device in sorted(devices, key=lambda device: device is not head):
        if device is not head and device.power > _LARGE_SHARE * head.power:
            share = device.power / head.power
            lines.append(f"# Check: it has {share:.0%} of the substation's power. Is it a line?")
        lines += ["[[bus]]", _pair("id", _id(device)), _pair("device", _id(device))]
        if per_phase and device.phases:
            lines.append(_pair("phases", device.phases))
        elif per_phase:
            lines.append("# Check: it gives no phase. Name its channels, or leave it out.")
        lines += [_level(device, head), ""]
    for device in devices:
        unread = device.problem and not device.partial
        mapped = unread or _id(device) != device.name
        if not mapped and device is not head:
            continue
        lines += ["[[device]]", _pair("id", _id(device))]
        if mapped:
            lines.append(_pair("source", device.name))
        if device is head:
            lines.append(_pair("direction", "forward") + "  # Check: this is the substation's.")
        if unread:
            names = ", ".join(ascii(channel) for channel in list(device.channels)[:40])
            lines += [f"# Check: name its voltage and current among {names}."]
            lines += ['# channels = { v = "", i = "" }']
        lines.append("")
    lines += [
        "# Check: current must count into the feeder. Most meters at loads count the other way,",
        '# and need direction = "reverse" here. A line then needs its own "forward" entry.',
        "[[device]]",
        'id = "*"',
        'direction = "forward"',
    ]
    if any("radians" in warning for warning in survey.warnings):
        lines.append('angle_unit = "radians"  # Check: no angle is beyond 2 pi.')
    return "\n".join(lines) + "\n"


def _pair(key: str, value: object) -> str:
    return tomli_w.dumps({key: value}).strip()


def _id(device: Device) -> str:
    name = "".join(c if c.isprintable() else "?" for c in device.name)[:200].strip()
    return f"device {name}".strip() if name in ("", "*", "unmetered") else name


def _level(device: Device, head: Device) -> str:
    measured = device.nominal_kv
    if not measured:
        return "nominal_kv = 1.0  # Check: no voltage could be read."
    # Buses behind no transformer share the substation's level, however far they have sagged.
    basis = head.nominal_kv if abs((head.nominal_kv or 0) / measured - 1) < 0.15 else measured
    basis = basis or measured
    level = min(_LEVELS_KV, key=lambda kv: abs(kv / basis - 1))
    level = level if abs(level / basis - 1) < _NEAR else float(f"{basis:.3g}")
    return f"nominal_kv = {level}  # Check: {measured:.4g} kV was measured, line to line."
