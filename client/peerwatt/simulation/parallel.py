"""Independent runs on several cores."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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


def cores() -> int:
    """How many cores this process may use."""
    from joblib import cpu_count  # type: ignore[import-untyped]

    return int(cpu_count())


def in_background(work: Sequence[Callable[[], _Done]]) -> Iterator[_Done]:
    """Starts the work in other processes, and returns at once. The results come in order.

    Unlike those of `in_parallel`, these processes do not run the caller's script again, so it needs no guard.
    """
    from joblib import Parallel, delayed

    workers = Parallel(cores(), return_as="generator", pre_dispatch="all", batch_size=1, max_nbytes=None)
    results: Iterator[_Done] = workers(delayed(one)() for one in work)
    return results
