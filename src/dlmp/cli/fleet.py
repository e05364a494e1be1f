"""`dlmp fleet`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

if TYPE_CHECKING:
    import pandas as pd


def fleet(
    source: Annotated[
        Path, typer.Argument(metavar="FLEET", help="A TOML file of feeders, days and policies.")
    ],
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the results. A rerun resumes.")
    ],
    scheduler: Annotated[
        str | None,
        Option(metavar="tcp://HOST:PORT", help="A Dask scheduler, in place of a local cluster."),
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Processes in the local cluster. By default, one a core."),
    ] = None,
    serial: Annotated[bool, Option("--serial", help="Run in this process, without Dask.")] = False,
) -> None:
    """Replay or simulate many feeders, days and policies, and write Parquet."""
    from contextlib import ExitStack

    from rich.console import Console
    from rich.progress import track

    from dlmp.common.errors import InputError
    from dlmp.fleet.cluster import SchedulerLost, connected, run_on, run_serially
    from dlmp.fleet.plan import load_jobs
    from dlmp.fleet.results import Results

    if (scheduler is not None) + (workers is not None) + serial > 1:
        raise InputError("--scheduler, --workers and --serial exclude each other: give one")
    jobs = load_jobs(source)
    results = Results(out, jobs)
    owed = results.owed()
    typer.echo(f"Jobs: {len(jobs):,}, of which {len(jobs) - len(owed):,} are already done.")
    done = failed = 0
    console = Console(stderr=True)
    with ExitStack() as stack:
        # Also after an interruption, the summary tells what the folder holds.
        stack.callback(lambda: _tell(results.summarise()))
        finishing = run_serially(owed)
        if owed and not serial:
            client = stack.enter_context(connected(scheduler, workers, len(owed)))
            count = len(client.nthreads())
            typer.echo(
                f"Workers: {count}." if count else "Waiting for the scheduler's first worker."
            )
            finishing = run_on(client, owed)
        quiet = not console.is_terminal
        try:
            for job, summary, tables in track(
                finishing, "Running", len(owed), console=console, transient=True, disable=quiet
            ):
                results.add(job, summary, tables)
                done, failed = done + (not summary.error), failed + bool(summary.error)
                if summary.error:
                    typer.echo(f"Failed: {job}: {summary.error}", err=True)
        except SchedulerLost as error:
            typer.echo(f"dlmp: {error}: run the same command again to resume", err=True)
    typer.echo(f"Done: {done:,}. Failed: {failed:,}. Wrote {results.summary}.")
    if done < len(owed):
        raise typer.Exit(1)


def _tell(summary: "pd.DataFrame") -> None:
    done = summary[summary["status"] == "done"]
    if flagged := (done["clearings"] - done["good"]).sum():
        typer.echo(f"Flagged clearings: {flagged:,} of {done['clearings'].sum():,}.")
    if unlisted := (summary["status"] == "unlisted").sum():
        typer.echo(
            f"Jobs in the folder that the fleet no longer lists: {unlisted:,}. Their tables are "
            "kept, and may be out of date: the summary marks them unlisted."
        )
