"""Sharing calls of a compiled kernel among threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


def share(threads: int, jobs: Iterable[Callable[[], Any]]) -> None:
    """Run every job, on this thread and ``threads - 1`` others. Each takes the next job when it is free."""
    queue = iter(list(jobs))

    def work() -> None:
        for job in queue:
            job()

    others = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(threads - 1)]
    work()
    for other in others:
        if not other.cancel():
            other.result()


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a small job, so they are kept. A forked process needs its own."""
    return ThreadPoolExecutor(size, "torch_spopinf")
