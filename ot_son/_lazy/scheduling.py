"""Run tasks on the current Dask scheduler, with a progress bar."""

from __future__ import annotations

from typing import Any

from tqdm.auto import tqdm

from .._machine.limits import usable_cores
from .._machine.threads import BlasLimit


def _client() -> Any:
    """That of the cluster in use, or None. A task must not wait for futures, so it gets None."""
    from dask.base import get_scheduler

    if not hasattr(owner := getattr(get_scheduler(), "__self__", None), "scheduler_info"):
        return None
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return owner
    return None


def local_workers(threads: int | None) -> int:
    """The tasks that run at once on this machine; none if there is a cluster."""
    import dask

    return 0 if _client() else threads or dask.config.get("num_workers", None) or usable_cores()


def computed(tasks: list[Any], title: str, *, verbose: bool, threads: int | None) -> list[Any]:
    """The results of delayed `tasks`. A cluster runs again those that a lost worker held."""
    import dask
    from dask.callbacks import Callback

    with tqdm(total=len(tasks), desc=title, disable=not verbose, unit="part") as bar:
        if (client := _client()) is None:
            keys = {task.key for task in tasks}
            with Callback(posttask=lambda key, *_: bar.update(key in keys)), BlasLimit(1):
                return list(dask.compute(*tasks, num_workers=local_workers(threads)))
        from distributed import as_completed

        futures, results = client.compute(tasks), {}
        try:
            for future in as_completed(futures):
                results[future.key] = future.result()
                bar.update()
        finally:
            client.cancel(futures)
        return [results[future.key] for future in futures]
