"""A scenario from the few choices that the command line offers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import cast, get_args

from dlmp.common.errors import InputError, ModelError
from dlmp.common.text import quoted, suggestion
from dlmp.common.times import duration_ns, from_ns, to_ns
from dlmp.config.market import MarketTable
from dlmp.simulators.faults import Kind, usual_fault
from dlmp.simulators.imported import imported_scenario
from dlmp.simulators.noise import Meters, Upstream
from dlmp.simulators.phased import redirected
from dlmp.simulators.phased_market import phased_market, tap_steps
from dlmp.simulators.presets import with_preset, with_solar
from dlmp.simulators.random_feeder import Change
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.random_script import random_script
from dlmp.simulators.scenario import START, Scenario
from dlmp.simulators.smart_meters import SmartMeters
from dlmp.simulators.study import PARTLY_METERED, study33
from dlmp.simulators.wrong_file import FileErrors, true_feeder

_CHANGES = {name.replace("_", "-"): name for name in get_args(Change)}
_PERIOD = MarketTable(name="any").period
_LATEST_MINUTE = 366 * 1440


@dataclass(frozen=True, kw_only=True)
class Unbalanced:
    """The choices for an unbalanced feeder: a random one of some `kind`, or an OpenDSS file."""

    kind: str | None = None
    pilot: bool = False
    errors: FileErrors = field(default_factory=FileErrors)
    """Of a pilot's file."""
    smart_meters: SmartMeters = field(default_factory=SmartMeters)
    stepping: timedelta | None = None
    """For how long regulators step."""


def chosen_scenario(
    *,
    seed: int = 0,
    network: Path | None = None,
    buses: int | None = None,
    metered: int | None = None,
    loops: int = 0,
    levels: int = 1,
    events: Sequence[str] = (),
    faults: Sequence[str] = (),
    rate: float = 0.2,
    preset: str = "bench",
    solar: bool = False,
    noise: bool = True,
    start: datetime = START,
    unbalanced: Unbalanced | None = None,
) -> Scenario:
    """The 33-bus study, a `network` file, or a random feeder. Errors name the command's options."""
    if unbalanced is not None:
        if loops or levels != 1 or events:
            raise InputError("--loops, --levels and --event do not go with an unbalanced feeder")
        scenario = _unbalanced(unbalanced, seed, network, buses, metered, start)
    elif network is not None:
        if buses is not None or loops or levels != 1 or events:
            raise InputError("--buses, --loops, --levels and --event do not go with --network")
        scenario = imported_scenario(network, seed, metered, start)
    elif buses is not None:
        scenario = random_scenario(
            seed,
            buses,
            metered=metered,
            loops=loops,
            levels=levels,
            changes=_changes(events),
            start=start,
        )
    elif loops or levels != 1 or events:
        raise InputError("--loops, --levels and --event shape a random feeder: add --buses")
    elif metered not in (None, len(PARTLY_METERED), 33):
        raise InputError("the 33-bus study has --metered 15 or 33: for other counts, add --buses")
    else:
        scenario = study33(seed=seed, partial=metered == len(PARTLY_METERED), start=start)
    scenario = replace(with_preset(scenario, preset), frames_per_second=rate)
    if solar:
        scenario = with_solar(scenario)
    if not noise:
        scenario = replace(scenario, meters=Meters.perfect(), upstream=Upstream.steady())
    for number, text in enumerate(faults):
        kind, colon, device = text.partition(":")
        fault = usual_fault(
            cast(Kind, kind), scenario.config, start, seed + number, device if colon else None
        )
        scenario = scenario.with_faults(fault)
    return scenario


def _unbalanced(
    own: Unbalanced,
    seed: int,
    network: Path | None,
    buses: int | None,
    metered: int | None,
    start: datetime,
) -> Scenario:
    if network is None:
        script = random_script(seed, own.kind or "suburban", 40 if buses is None else buses)
    elif own.kind is not None or buses is not None:
        raise InputError("--feeder and --buses do not go with --network")
    else:
        script = redirected(network)
    errors = own.errors if own.pilot else FileErrors(length=0, load=0, tap_steps=0)
    try:
        feeder, differences = true_feeder(script, errors, seed)
        events = tap_steps(seed, feeder, start, own.stepping) if own.stepping else ()
        scenario = phased_market(
            seed,
            feeder,
            pilot=own.pilot,
            smart_meters=own.smart_meters if own.pilot else None,
            metered=metered,
            events=events,
            start=start,
        )
    except ModelError as error:
        raise InputError(f"{network or 'the feeder'} cannot be simulated: {error}") from None
    return replace(scenario, differences=differences)


def chosen_start(text: str | None, wall: bool) -> datetime:
    """The start in `--start`, or with the wall clock that of the present period."""
    if wall:
        now_ns = to_ns(datetime.now(UTC))
        return from_ns(now_ns - now_ns % duration_ns(_PERIOD))
    try:
        start = START if text is None else datetime.fromisoformat(text)
        if 2000 <= start.year <= 2100 and not to_ns(start) % duration_ns(_PERIOD):
            return start.astimezone(UTC)
    except (ValueError, TypeError):
        pass
    raise InputError(
        f"--start is {quoted(text)}: give a quarter of an hour from 2000 to 2100, with its zone, "
        "such as 2026-06-01T15:00:00Z"
    )


def _changes(events: Sequence[str]) -> dict[timedelta, Change]:
    changes: dict[timedelta, Change] = {}
    for text in events:
        kind, _, minute = text.partition(":")
        if kind not in _CHANGES:
            mend = suggestion(kind, _CHANGES, f"choose from {', '.join(_CHANGES)}")
            raise InputError(f"--event: {quoted(kind)} is no kind of event: {mend}")
        try:
            after = timedelta(minutes=float(minute))
        except (ValueError, OverflowError):
            after = timedelta(0)
        if not timedelta(0) < after <= timedelta(minutes=_LATEST_MINUTE) or after in changes:
            raise InputError(
                f"--event {quoted(text)} needs a minute of its own after the start, as in {kind}:76"
            )
        changes[after] = _CHANGES[kind]
    return changes
