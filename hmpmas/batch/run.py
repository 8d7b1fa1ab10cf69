"""The loop of a sweep: hand out the points that are not settled, and store each as it comes back."""

from __future__ import annotations

import queue
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from itertools import islice
from typing import Any, Protocol

from hmpmas import api
from hmpmas.batch.point import Job, Outcome, Solver
from hmpmas.batch.store import Store
from hmpmas.batch.sweep_file import Sweep

_TICK_SECONDS = 0.5


class Workers(Protocol):
    """Local processes, or a cluster."""

    def capacity(self) -> int:
        """How many points to have under way: enough to keep every worker busy, and few enough to hold."""

    def submit(self, job: Job, overrides: Mapping[str, Any]) -> Future[Outcome]: ...

    def outcome(self, future: Future[Outcome]) -> Outcome: ...

    def close(self) -> None: ...


def default_timeout(sweep: Sweep) -> float:
    """Well past the solver's own limit, which gives a better row: it has the best iterate."""
    varied = sweep.plan.points.get("solver.time_limit", ())
    limits = [sweep.problem.settings.time_limit, *(limit for limit in varied if isinstance(limit, float))]
    return 2 * float(max(limits)) + 60


def run_sweep(
    store: Store,
    workers: Workers,
    timeout: float,
    on_point: Callable[[str], None] = lambda status: None,
    solver: Solver = api.by_its_method,
) -> None:
    plan = store.sweep.plan
    job = Job(
        store.problem_text,
        store.sweep.trajectories,
        timeout,
        solver,
        tuple(store.tables.items()),
        store.policy,
    )
    waiting = (index for index in range(plan.count) if not store.table.is_settled(index))
    under_way: dict[Future[Outcome], int] = {}
    finished: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    while True:
        for index in islice(waiting, max(workers.capacity() - len(under_way), 0)):
            future = workers.submit(job, plan.overrides(index))
            under_way[future] = index
            future.add_done_callback(finished.put)
        if not under_way:
            return
        with suppress(queue.Empty):
            future = finished.get(timeout=_TICK_SECONDS)
            outcome = workers.outcome(future)
            store.add(under_way.pop(future), outcome)
            on_point(str(outcome.row["status"]))
        store.sync_if_due()
