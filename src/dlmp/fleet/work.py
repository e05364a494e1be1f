"""One job, wherever it runs. It reads its inputs, and writes nothing."""

import time
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta

import pandas as pd
from pydantic import BaseModel
from threadpoolctl import threadpool_limits

from dlmp.common.errors import InputError
from dlmp.common.flags import Quality
from dlmp.config import load_config
from dlmp.config.plugins import needs_network
from dlmp.engine.pipeline import Pipeline
from dlmp.engine.replay import Replay
from dlmp.fleet.inputs import releases, require_same
from dlmp.fleet.plan import Job
from dlmp.market.clearing import Clearing
from dlmp.simulators.choices import chosen_scenario
from dlmp.simulators.loop import Loop
from dlmp.streamer.recording import recording_files

TABLES = ("prices", "dispatch")


class Summary(BaseModel):
    """A job's row of the summary table. Its counts and prices are of binding periods."""

    error: str = ""
    """Why it failed, if it did."""
    clearings: int = 0
    good: int = 0
    degraded: int = 0
    scarcity: int = 0
    held: int = 0
    fallback: int = 0
    price_min: float | None = None
    price_mean: float | None = None
    price_max: float | None = None
    cpu_seconds: float = 0.0


def run_job(text: str) -> tuple[str, dict[str, bytes]]:
    """From a job's JSON to its summary's, and each table as a Parquet file. It never raises."""
    began = time.thread_time()
    try:
        # With one thread the arithmetic is the same on every worker.
        with threadpool_limits(1):
            summary, tables = _run(Job.model_validate_json(text))
    except InputError as error:
        summary, tables = Summary(error=str(error)), {}
    except Exception as error:
        summary, tables = Summary(error=f"{type(error).__name__}: {error}"), {}
    summary.cpu_seconds = time.thread_time() - began
    return summary.model_dump_json(), tables


def _run(job: Job) -> tuple[Summary, dict[str, bytes]]:
    if (own := releases(job.model, job.policy)) != job.releases:
        raise InputError(f"its worker has {own}: install {job.releases} there")
    require_same(job.files, job.recorded)
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    qualities: Counter[Quality] = Counter()
    for clearing in _clearings(job):
        qualities[clearing.quality()] += 1
        for name, table in zip(
            TABLES, (clearing.price_table(), clearing.dispatch_table()), strict=True
        ):
            parts[name].append(table if job.advisory else _binding(table))
    if not qualities:
        raise InputError("no period was cleared: give it more hours")
    # A table with no rows has no types either, and would not read with the others.
    filled = {name: [part for part in found if len(part)] for name, found in parts.items()}
    tables = {name: pd.concat(found, ignore_index=True) for name, found in filled.items() if found}
    if job.phase_columns:
        _add_phase_columns(tables)
    price = _binding(tables["prices"])["price_p"]
    summary = Summary.model_validate(
        {"clearings": qualities.total(), **{str(name): n for name, n in qualities.items()}}
        | {"price_min": price.min(), "price_mean": price.mean(), "price_max": price.max()}
    )
    return summary, {name: table.to_parquet(compression="zstd") for name, table in tables.items()}


def _add_phase_columns(tables: dict[str, pd.DataFrame]) -> None:
    """Give a balanced feeder's tables the columns that one by phase has, empty."""
    if "phase" not in tables["prices"]:
        tables["prices"].insert(3, "phase", "")
    for name in ("price_p", "price_q"):
        if "dispatch" in tables and name not in tables["dispatch"]:
            tables["dispatch"][name] = float("nan")


def _binding(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["period_start"] == table["cleared_at"]]


def _clearings(job: Job) -> Iterator[Clearing]:
    chosen = {"model": job.model, "policy": job.policy}
    if job.config and job.recording:
        config = load_config(job.config).overridden(**chosen)
        others = [job.config, config.substation.price_file, config.market.forecast_file]
        replay = Replay(config, recording_files([job.recording], others))
        return (result.clearing for result in replay.results())
    assert job.simulated is not None
    options, duration = job.simulated, timedelta(hours=job.simulated.hours)
    scenario = chosen_scenario(**options.model_dump(exclude={"hours"}), start=job.start)
    config = scenario.config.overridden(**chosen)
    if config.network is None and needs_network(job.model):
        raise InputError(
            f"model {job.model!r} needs a `network` that the simulator runs as it is, with no "
            "added voltage support: name one, or choose phasor"
        )
    loop = Loop(scenario, duration, Pipeline(config, scenario.schedule(duration)))
    return (result.clearing for _, results in loop.batches() for result in results)
