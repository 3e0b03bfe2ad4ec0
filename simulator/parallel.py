"""Jobs on all cores, with a progress bar."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Protocol, TypeVar

from tqdm import tqdm

T = TypeVar("T")


class Each(Protocol):
    """`each`, or something that runs the jobs elsewhere."""

    def __call__(self, job: Callable[..., T], cases: Sequence[Sequence[Any]], what: str) -> list[T]: ...


def each(job: Callable[..., T], cases: Sequence[Sequence[Any]], what: str) -> list[T]:
    """In the order of the cases. The bar shows only on a terminal."""
    workers = min(len(cases), os.cpu_count() or 1)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        results = pool.map(job, *zip(*cases, strict=True))
        return list(tqdm(results, what, len(cases), leave=False, disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
