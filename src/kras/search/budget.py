"""The time that a search may take, and running independent jobs side by side within it."""

import contextvars
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

from kras_kernels.cores import usable_cores

Outcome = TypeVar("Outcome")
in_parallel: contextvars.ContextVar[bool] = contextvars.ContextVar("in_parallel", default=False)


class OutOfTime(Exception):
    """A budget has ended."""


class Budget:
    """A deadline that many jobs share. With no `seconds` there is none."""

    def __init__(self, seconds: float | None = None) -> None:
        self.deadline = math.inf if seconds is None else time.time() + seconds

    @property
    def left(self) -> float:
        return self.deadline - time.time()

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime


def side_by_side(jobs: Sequence[Callable[[], Outcome]], budget: Budget) -> list[Outcome]:
    """On all cores, with one BLAS thread each. An error or Ctrl-C ends the budget, and so the other jobs."""
    if len(jobs) < 2 or usable_cores() < 2 or in_parallel.get():
        return [job() for job in jobs]

    def run(job: Callable[[], Outcome]) -> Outcome:
        in_parallel.set(True)
        return job()

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(usable_cores()) as pool:
        try:
            futures = [pool.submit(run, job) for job in jobs]
            return [future.result() for future in futures]
        except BaseException:
            budget.deadline = -math.inf
            raise
