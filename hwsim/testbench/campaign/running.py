"""Run cases: here, on the local cores, or on a Dask cluster."""

import logging
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from hwsim.outcome import Verdict
from hwsim.rig import run_scenario
from hwsim.software import Software
from hwsim.testbench.campaign.plan import Plan
from hwsim.testbench.suite import Result, result_of
from pff import __version__
from pff.errors import InputError

IN_FLIGHT = 1000  # cases handed out at once
CONNECT_S = 10
CHECK_S = 1.0
DESERTED_S = 30.0  # how long a cluster that has lost all its workers is given to find another

Workers = tuple[Executor, Callable[[], None]]  # and a check that raises if they are gone


class LostError(Exception):
    """The workers, or their scheduler, went away. What has ended is kept."""


class Case(Struct):
    """What is kept of one run. It holds no time of day or duration, so a rerun gives the same bytes."""

    case: int
    settings: dict[str, Any]
    verdict: Verdict
    failed: list[str] = []  # the names of limits
    unjudged: list[str] = []
    error: str | None = None
    figures: dict[str, int | float] = {}  # those that the run gave, and each event that has a limit


def summarize(plan: Plan, case: int, result: Result) -> Case:
    outcome = result.outcome
    figures = {name: value for name, value in asdict(outcome.figures).items() if value is not None}
    figures |= {check.name: check.value for check in result.checks if check.value is not None}
    figures = {name: np.asarray(value).item() for name, value in figures.items() if np.isfinite(value)}
    failed, unjudged = ([check.name for check in checks] for checks in (result.failed, result.unjudged))
    return Case(case, plan.settings(case), result.verdict, failed, unjudged, outcome.error, figures)


def run_fully(plan: Plan, case: int) -> Result:
    scenario = plan.scenario_of(case)
    return result_of(scenario, run_scenario(scenario, Software(command=plan.software), lockstep=True))


def run_case(plan: Plan, case: int) -> Case:
    if plan.version != __version__:
        raise InputError(f"the campaign is of version {plan.version}, and a worker has {__version__}")
    try:
        return summarize(plan, case, run_fully(plan, case))
    except InputError as error:  # a draw can fall outside its key's range
        return Case(case, plan.settings(case), "error", error=str(error))


def run_cases(
    plan: Plan, cases: Sequence[int], jobs: int, scheduler: str = ""
) -> Generator[Case, None, None]:
    """Yield each case as it ends, in any order."""
    if (not scheduler and (jobs == 1 or len(cases) <= 1)) or not cases:
        yield from (run_case(plan, case) for case in cases)
        return
    with _cluster(scheduler, jobs) if scheduler else _cores(min(jobs, len(cases))) as (executor, check):
        waiting, pending = iter(cases), set()  # type: ignore[var-annotated]
        while pending := pending | {
            executor.submit(run_case, plan, case) for case in islice(waiting, IN_FLIGHT - len(pending))
        }:
            done, pending = wait(pending, CHECK_S, FIRST_COMPLETED)
            # A failure comes last, so that the cases that ended beside it are kept.
            yield from (f.result() for f in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())))
            if not done:
                check()


@contextmanager
def _cores(jobs: int) -> Iterator[Workers]:
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_serve_parent)
    try:
        yield executor, lambda: None
    except BrokenExecutor:
        raise LostError("a worker was killed, perhaps for memory") from None
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()  # rather than wait for a case that may take an hour
        raise
    finally:
        executor.shutdown()


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(scheduler: str, jobs: int) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker, LocalCluster
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError(
            "--dask needs the extra of that name: in the clone, run pip install '.[dask]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)  # it logs each loss with tracebacks
    with ExitStack() as stack:
        if scheduler == "local":
            loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
            loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}  # type: ignore
            scheduler = stack.enter_context(LocalCluster(n_workers=jobs, threads_per_worker=1, **loopback))
        try:
            client = Client(scheduler, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler at {scheduler}: {error}") from None
        stack.callback(_leave, client)
        staffed_s = math.inf  # when it last had a worker; a new cluster may take its time

        def check() -> None:
            nonlocal staffed_s
            if client.status != "running":
                raise LostError("the Dask scheduler was lost")
            if client.nthreads():
                staffed_s = time.monotonic()
            elif time.monotonic() > staffed_s + DESERTED_S:
                raise LostError(f"the Dask cluster has had no worker for {DESERTED_S:g} s")

        try:
            check()
            yield client.get_executor(pure=False), check
        except KilledWorker:
            raise LostError("Dask workers died in one case again and again, perhaps for memory") from None
        except Exception as error:
            if client.status == "running" and not isinstance(
                error, CancelledError | ConnectionError | CommClosedError
            ):
                raise
            raise LostError("the Dask scheduler was lost") from None


def _leave(client: Any) -> None:
    with suppress(OSError):  # the scheduler may be gone, and a timeout is one of these too
        client.close(timeout=CHECK_S)
