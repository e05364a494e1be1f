"""A fleet's file, and the jobs that it lists."""

import hashlib
import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from itertools import product
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote

from pydantic import Field, field_validator, model_validator

from dlmp.common.errors import InputError
from dlmp.common.fields import omitted
from dlmp.common.text import quoted
from dlmp.config import load_config
from dlmp.config.checks import validate
from dlmp.config.files import read_toml
from dlmp.config.market import MarketTable
from dlmp.config.plugins import load_plugin
from dlmp.config.table import Table
from dlmp.files.location import located
from dlmp.fleet import inputs
from dlmp.simulators.scenario import START
from dlmp.simulators.study import PARTLY_METERED
from dlmp.streamer.recording.folders import stem

VERSION = 1
KEYS = ("policy", "model", "feeder", "day")
"""The partitions. Policy is first, since each has columns of its own."""
MOST_JOBS = 1_000_000
_LONGEST_FOLDER = 200
_USUAL = MarketTable(name="any")
# Readers of Parquet take this for a missing name.
_NULL = "__HIVE_DEFAULT_PARTITION__"


class _Feeder(Table):
    name: str = Field(min_length=1)
    """The feeder's name in the results."""


class ReplayTable(_Feeder):
    """`[[replay]]`: one feeder's recordings."""

    config: Path
    """Its market's file."""
    recordings: tuple[str, ...] = Field(min_length=1)
    """Files, folders or patterns such as `june/*.parquet`. Each match is a day, and is replayed
    from nothing."""


class Simulated(Table):
    """A feeder, as by the options of `dlmp simulate`."""

    seed: int = Field(default=0, ge=0)
    """Decides all that is random."""
    network: Path | None = None
    """A network file, in place of the 33-bus study."""
    buses: int | None = Field(default=None, le=20_000)
    """The size of a random feeder, in place of the 33-bus study."""
    metered: int | None = None
    """How many buses have a device. By default, all."""
    loops: int = 0
    """Closed loops in a random feeder."""
    levels: int = 1
    """Its voltage levels."""
    noise: bool = True
    """Meter errors, and a wandering source."""
    hours: float = Field(default=24, ge=0.25, le=8784)
    """How long each day's run lasts, from midnight UTC."""


class SimulateTable(Simulated, _Feeder):
    """`[[simulate]]`: feeders that follow their own markets' dispatch."""

    count: int = Field(default=1, ge=1, le=MOST_JOBS)
    """How many, with seeds counting up from `seed`. Each name ends in its seed."""
    days: tuple[date, ...] = Field(default=(START.date(),), min_length=1)
    """The days to simulate, each from nothing."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(2000 <= day.year <= 2100 for day in self.days):
            raise ValueError("days must lie from 2000 to 2100")
        if self.network and self.buses is not None:
            raise ValueError("give either network or buses")
        if self.buses is None and (self.loops or self.levels != 1):
            raise ValueError("loops and levels shape a random feeder: give buses, and no network")
        if self.buses is not None:
            if self.buses < 20 or not 0 <= self.loops <= self.buses // 4:
                raise ValueError("give 20 buses or more, and at most one loop for every four")
            if not 1 <= self.levels <= 3:
                raise ValueError("levels must be from 1 to 3")
            if self.metered is not None and not 2 <= self.metered <= self.buses:
                raise ValueError("metered must be from 2 to the number of buses")
        elif not self.network and self.metered not in (None, len(PARTLY_METERED), 33):
            raise ValueError("the 33-bus study has metered = 15 or 33: for others, give buses")
        return self


class FleetFile(Table):
    """Every feeder's every day is run with every model and policy."""

    version: Literal[1] = 1
    """The version of the file's format."""
    models: tuple[str, ...] = ()
    """The grid models. By default, each feeder's own."""
    policies: tuple[str, ...] = ()
    """The policies. By default, each feeder's own."""
    advisory: bool = False
    """Whether the results keep each clearing's whole horizon, and not just its binding period."""
    replay: tuple[ReplayTable, ...] = ()
    simulate: tuple[SimulateTable, ...] = ()

    @field_validator("version", mode="before")
    @classmethod
    def _known_version(cls, given: object) -> object:
        if isinstance(given, int) and given > VERSION:
            raise ValueError(f"it is {given}, and this dlmp reads {VERSION}: upgrade dlmp")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.replay and not self.simulate:
            raise ValueError("it lists no feeder: add a [[replay]] or a [[simulate]]")
        runs = sum(table.count * len(table.days) for table in self.simulate)
        if runs * max(len(self.models), 1) * max(len(self.policies), 1) > MOST_JOBS:
            raise ValueError(f"it lists over {MOST_JOBS:,} jobs: split it")
        return self


class Job(Table):
    """One run. Its paths are absolute, for a worker that starts elsewhere."""

    policy: str
    model: str
    feeder: str
    day: str
    advisory: bool
    releases: str
    """The versions that the results must come from."""
    config: Path | None = None
    recording: Path | None = None
    simulated: Simulated | None = None
    files: tuple[inputs.Digest, ...] = ()
    """Each file that it reads, apart from the recording's."""
    recorded: tuple[inputs.FileStamp, ...] = ()
    phase_columns: bool = omitted(False)
    """Whether any job of its fleet is by phase. Readers take a data set's columns from one file."""

    @property
    def key(self) -> dict[str, str]:
        return {name: getattr(self, name) for name in KEYS}

    @property
    def partition(self) -> Path:
        return Path(*(f"{name}={quote(text, safe='')}" for name, text in self.key.items()))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()

    @property
    def start(self) -> datetime:
        return datetime.combine(date.fromisoformat(self.day), time(), UTC)

    def __str__(self) -> str:
        return f"{self.feeder}, {self.day}, {self.model}, {self.policy}"


def load_jobs(path: Path) -> list[Job]:
    """A fleet file's jobs. A fault in one feeder's own files is left to its jobs alone."""
    fleet = validate(FleetFile, read_toml(path), str(path))
    with located(path):
        for kind, names in (("model", fleet.models), ("policy", fleet.policies)):
            for name in names:
                load_plugin(kind, name)
        jobs = list(_jobs(fleet, inputs.require_text(path.parent.absolute())))
        if any(job.phase_columns for job in jobs):
            jobs = [job.model_copy(update={"phase_columns": True}) for job in jobs]
        _require_readable("feeder", {job.feeder for job in jobs})
        _require_readable("recording", {job.day for job in jobs})
    seen = set()
    for job in jobs:
        # Some file systems tell no letter's case.
        if (folder := str(job.partition).casefold()) in seen:
            raise InputError(f"{path}: it lists {job} twice: rename a feeder or a recording")
        if max(map(len, job.partition.parts)) > _LONGEST_FOLDER:
            raise InputError(f"{path}: a name in {str(job)[:80]}... is too long: shorten it")
        seen.add(folder)
    return jobs


def _require_readable(what: str, names: set[str]) -> None:
    if _NULL in names:
        raise InputError(f"Parquet reserves the name {_NULL}: rename the {what}")
    # Where all are whole numbers, readers take them as numbers.
    if all(re.fullmatch("-?[0-9]{1,200}", name) for name in names):
        first: dict[int, str] = {}
        for name in sorted(names):
            if (other := first.setdefault(int(name), name)) != name:
                raise InputError(f"{other!r} and {name!r} would read as one {what}: rename one")


def _jobs(fleet: FleetFile, folder: Path) -> Iterator[Job]:
    def crossed(market: MarketTable, **run: object) -> Iterator[Job]:
        models, policies = fleet.models or [market.model], fleet.policies or [market.policy]
        for model, policy in product(models, policies):
            chosen = {"model": model, "policy": policy, "releases": inputs.releases(model, policy)}
            yield Job.model_validate({"advisory": fleet.advisory, **run, **chosen})

    for table in fleet.replay:
        path, market, named = folder / table.config, _USUAL, []
        try:
            config = load_config(path)
            market, named = config.market, inputs.named_files(config)
        except InputError:
            pass
        files = inputs.digests([path, *named])
        by_phase = market.per_phase or any(file.suffix.lower() == ".dss" for file in named)
        for pattern in table.recordings:
            # A pattern that matches nothing stands for itself, and fails as a job.
            for recording in _matches(folder, Path(pattern)) or [folder / pattern]:
                yield from crossed(
                    market,
                    feeder=table.name,
                    day=stem(recording) or recording.name,
                    config=path,
                    recording=inputs.require_text(recording),
                    files=files,
                    recorded=inputs.stamps([recording]),
                    phase_columns=by_phase,
                )
    for many in fleet.simulate:
        network = many.network and folder / many.network
        options = many.model_dump(include=set(Simulated.model_fields)) | {"network": network}
        files = inputs.digests(inputs.network_files(network))
        for seed, day in product(range(many.seed, many.seed + many.count), many.days):
            yield from crossed(
                _USUAL,
                feeder=f"{many.name}-{seed}",
                day=day.isoformat(),
                simulated=options | {"seed": seed},
                files=files,
            )


def _matches(folder: Path, pattern: Path) -> list[Path]:
    try:
        if (folder / pattern).exists():
            return [folder / pattern]
        return sorted((folder / pattern.anchor).glob(str(pattern.relative_to(pattern.anchor))))
    except (OSError, ValueError) as error:
        raise InputError(
            f"recordings has {quoted(str(pattern))}, no path or pattern: {error}"
        ) from None
