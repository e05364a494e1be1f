"""Running jobs, one after another or on dask.distributed."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeAlias

from dlmp.common.errors import InputError
from dlmp.fleet.plan import Job
from dlmp.fleet.work import Summary, run_job

Finished: TypeAlias = tuple[Job, Summary, dict[str, bytes]]

# Results wait in the workers' memory until they are written, so only so many jobs are sent ahead.
_AHEAD = 2000
_CONNECT_SECONDS = 30
# Nobody reads a local cluster's profiles, and trimming memory at once slows small arrays.
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


class SchedulerLost(Exception):
    """The scheduler went away, and the jobs that had not finished were not run."""


def run_serially(jobs: Sequence[Job]) -> Iterator[Finished]:
    for job in jobs:
        summary, tables = run_job(job.model_dump_json())
        yield job, Summary.model_validate_json(summary), tables


@contextmanager
def connected(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Any]:
    """A client of the scheduler at an address, or else of a cluster on loopback."""
    try:
        import distributed
        from dask import config
    except ImportError:
        raise InputError(
            "a fleet runs on Dask, which is not installed: run pip install 'dlmp[dask]', "
            "or add --serial"
        ) from None
    dask: Any = distributed
    with ExitStack() as stack:
        place = scheduler
        if scheduler is None:
            stack.enter_context(config.set(_LOCAL_SETTINGS))
            cluster = dask.LocalCluster(
                n_workers=min(workers or os.cpu_count() or 1, jobs),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            place = stack.enter_context(cluster)
        try:
            client = dask.Client(place, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler} cannot be reached ({error}): give a running "
                "scheduler's address, as tcp://HOST:8786"
            ) from None
        with client:
            yield client


def run_on(client: Any, jobs: Sequence[Job]) -> Iterator[Finished]:
    """The jobs as they finish. Dask moves a dead worker's jobs, unless they keep killing more."""
    import distributed

    dask: Any = distributed
    waiting, sent = iter(jobs), dict[str, Job]()
    finishing = dask.as_completed(loop=client.loop)

    def send(count: int) -> None:
        for job in islice(waiting, count):
            future = client.submit(run_job, job.model_dump_json(), pure=False)
            sent[future.key] = job
            finishing.add(future)

    send(_AHEAD)
    for future in finishing:
        job = sent.pop(future.key)
        try:
            text, tables = future.result()
            summary = Summary.model_validate_json(text)
        except dask.KilledWorker:
            summary, tables = Summary(error="its workers kept dying: give each more memory"), {}
        except Exception as error:
            if future.cancelled() or client.status != "running":
                raise SchedulerLost("the scheduler was lost") from None
            summary, tables = Summary(error=f"its worker could not run it: {error!r}"), {}
        future.release()
        yield job, summary, tables
        if client.status != "running":
            raise SchedulerLost("the scheduler was lost")
        send(1)
