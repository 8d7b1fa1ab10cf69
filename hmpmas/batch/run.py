"""The loop of a sweep: hand out the points that are not settled in batches, and store each as it comes back."""

from __future__ import annotations

import queue
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import islice
from typing import Any, Protocol

from hmpmas import api
from hmpmas.batch.point import Batch, Job, Solver
from hmpmas.batch.store import Store
from hmpmas.batch.sweep_file import Sweep

_TICK_SECONDS = 0.5
# A batch takes about this long, which is also what an interruption loses, and has at most so many points.
_BATCH_SECONDS, _LARGEST_BATCH = 0.25, 32
# What is left is shared out this finely at least, so that the workers finish together.
_SHARES = 8


class Workers(Protocol):
    """Local processes, or a cluster."""

    def capacity(self) -> int:
        """How many batches to have under way: enough to keep every worker busy, and few enough to hold."""

    def submit(self, job: Job, points: Sequence[Mapping[str, Any]]) -> Future[Batch]: ...

    def batch(self, future: Future[Batch], size: int) -> Batch: ...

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
    on_point: Callable[[str], None],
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
        store.members,
    )
    waiting = (index for index in range(plan.count) if not store.table.is_settled(index))
    left, size = plan.count - len(store.table.settled()), 1
    under_way: dict[Future[Batch], list[int]] = {}
    finished: queue.SimpleQueue[Future[Batch]] = queue.SimpleQueue()
    while left or under_way:
        capacity = workers.capacity()
        while left and len(under_way) < capacity:
            indices = list(islice(waiting, max(min(size, left // (_SHARES * capacity)), 1)))
            future, left = (
                workers.submit(job, [plan.overrides(index) for index in indices]),
                left - len(indices),
            )
            under_way[future] = indices
            future.add_done_callback(finished.put)
        with suppress(queue.Empty):
            future = finished.get(timeout=_TICK_SECONDS)
            indices = under_way.pop(future)
            outcomes, seconds = workers.batch(future, len(indices))
            size = min(int(_BATCH_SECONDS * len(indices) / max(seconds, 1e-9)), 2 * size + 1, _LARGEST_BATCH)
            store.add(dict(zip(indices, outcomes, strict=True)))
            for outcome in outcomes:
                on_point(str(outcome.row["status"]))
        store.sync_if_due()
