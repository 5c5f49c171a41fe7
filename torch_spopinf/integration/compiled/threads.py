"""Sharing calls of a compiled kernel among threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from itertools import islice
from queue import SimpleQueue
from threading import Thread
from typing import Any


def share(threads: int, jobs: Iterable[Callable[[], Any]]) -> None:
    """Run every job, on this thread and up to ``threads - 1`` others. Each takes the next job when it is free.

    The first job runs on this thread, and so with torch's modes and the current stream of any device.
    """
    if threads == 1:
        for job in jobs:
            job()
        return
    queue = iter(list(jobs))
    first = list(islice(queue, 1))

    def work() -> None:
        for job in queue:
            job()

    requests, helpers = _helpers(os.getpid(), threads - 1)
    others: list[Future] = [Future() for _ in range(helpers)]
    try:
        for other in others:
            requests.put((work, other))
        for job in first:
            job()
        work()
    finally:  # after an error or Ctrl-C too, no helper may be left in a kernel
        deque(queue, maxlen=0)
        errors = [other.exception() for other in others if not other.cancel()]
    for error in filter(None, errors):
        raise error


@cache
def _helpers(process: int, wanted: int) -> tuple[SimpleQueue, int]:
    """Return the queue that some threads serve, and how many the system granted.

    Starting threads takes as long as a small job, so they are kept. A forked process needs its own. They are daemons,
    since an executor is shut down when the main thread ends, which other threads may outlive.
    """
    requests: SimpleQueue = SimpleQueue()
    started = 0
    with suppress(RuntimeError):
        while started < wanted:
            Thread(target=_serve, args=(requests,), name="torch_spopinf", daemon=True).start()
            started += 1
    return requests, started


def _serve(requests: SimpleQueue) -> None:
    while True:
        _answer(*requests.get())


def _answer(work: Callable[[], None], outcome: Future) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            work()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)
