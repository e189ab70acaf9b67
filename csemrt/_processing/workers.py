"""Spread jobs over the processor's cores."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Self, TypeVar

from csemrt._core.errors import CsemrtError

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class Workers:
    """They are forked on entering ``with``: do that before starting a thread or opening a store."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or _cores()
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        if self.count > 1:
            self._pool = ProcessPoolExecutor(self.count, multiprocessing.get_context("fork"), _obey)
            self._pool.submit(int).result()
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[_Job], _Result], jobs: Iterable[_Job]) -> Iterator[_Result]:
        """The results in order. Only a few are ever held."""
        if self._pool is None:
            yield from map(work, jobs)
            return
        begun: deque[Future[_Result]] = deque()
        try:
            for job in jobs:
                # Left to itself, the pool would pickle it later, while this thread may change it.
                begun.append(self._pool.submit(_do, work, pickle.dumps(job)))
                if len(begun) > 2 * self.count:
                    yield begun.popleft().result()
            yield from (future.result() for future in begun)
        except BrokenExecutor:
            raise CsemrtError("a worker was killed, perhaps for memory: try --jobs 1") from None


def _do(work: Callable[[_Job], _Result], pickled_job: bytes) -> _Result:
    return work(pickle.loads(pickled_job))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _obey() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
