"""Independent runs on several cores."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

from peerwatt.simulation.scenario import Progress

_Task = TypeVar("_Task")
_Done = TypeVar("_Done")


def in_parallel(
    work: Callable[[_Task], _Done], tasks: Sequence[_Task], jobs: int, progress: Progress | None = None
) -> list[_Done]:
    """Does the tasks in up to `jobs` processes, which know only the built-in mechanisms and strategies."""

    def gather(results: Iterable[_Done]) -> list[_Done]:
        done = []
        for result in results:
            done.append(result)
            if progress:
                progress(len(done), len(tasks))
        return done

    if min(jobs, len(tasks)) <= 1:
        return gather(map(work, tasks))
    # Forking is not safe beside the threads of a progress bar or of BLAS.
    with ProcessPoolExecutor(min(jobs, len(tasks)), get_context("spawn")) as pool:
        return gather(pool.map(work, tasks))
