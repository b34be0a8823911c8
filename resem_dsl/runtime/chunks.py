"""Run a job over chunks of numbered repetitions: here, on threads, or on any executor.

Chunks are cut without regard to the workers, and each repetition has its own random stream, so
the results do not depend on how the work is shared out.
"""

import os
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from resem_dsl import arguments
from resem_dsl.errors import ResemError
from resem_dsl.runtime.progress import progress

Result = TypeVar("Result")
Job = Callable[[range], Result]

_thread = threading.local()
# On a worker of an executor: the jobs that it has been sent, by token.
_jobs: dict[str, Job] = {}
_JOBS_KEPT = 4
_WATCH_SECONDS = 0.1


def check_stop() -> None:
    """Long loops call this between kernel calls. Only the main thread hears Ctrl-C by itself."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def run_chunks(
    job: Job[Result],
    total: int,
    chunk_size: int,
    label: str,
    workers: int | None = None,
    executor: Any = None,
    watch: Callable[[list[Result]], None] | None = None,
) -> list[Result]:
    """`job(chunk)` for consecutive chunks of `range(total)`, in order.

    `watch` gets the results so far, about ten times a second.
    """
    chunks = [range(at, min(at + chunk_size, total)) for at in range(0, total, chunk_size)]
    workers = _cores() if workers is None else arguments.whole("workers", workers, most=4096)
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise each
    # chunk's arrays go back to the system, and a fifth of the time is spent faulting them in again.
    np.empty(31 * 2**20, np.uint8)
    if executor is not None:
        finished = _on_executor(job, chunks, executor, workers)
    elif min(workers, len(chunks)) > 1:
        finished = _on_threads(job, chunks, workers)
    else:
        finished = ((chunk, job(chunk)) for chunk in chunks)
    results, due = {}, time.monotonic() + _WATCH_SECONDS
    with progress(label, total) as advance, closing(finished):  # type: ignore[type-var]
        for chunk, result in finished:
            results[chunk] = result
            advance(len(chunk))
            if watch and time.monotonic() > due and len(results) < len(chunks):
                watch(list(results.values()))
                due = time.monotonic() + _WATCH_SECONDS
    return [results[chunk] for chunk in chunks]


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _on_threads(job: Job, chunks: list[range], workers: int) -> Iterator[tuple[range, Any]]:
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_thread, "stop", stop))
    try:
        for chunk, future in [(chunk, pool.submit(job, chunk)) for chunk in chunks]:
            # A wait with no time limit cannot be interrupted on Windows.
            while not wait([future], timeout=0.2).done:
                pass
            yield chunk, future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_executor(
    job: Job, chunks: list[range], executor: Any, workers: int
) -> Iterator[tuple[range, Any]]:
    """Executors cannot broadcast, so a worker that lacks the job says so, and is then sent it."""
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise ResemError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}."
        )
    token, payload = uuid.uuid4().hex, pickle.dumps(job)
    waiting = deque(chunks)
    running: dict[Future, tuple[range, bool]] = {}
    seen: set[str] = set()
    lacking: set[str] = set()
    try:
        while waiting or running:
            while waiting and len(running) < max(workers, len(seen) + 1):
                carrying = sum(carries for _, carries in running.values())
                carries = carrying < (len(lacking) if seen else 1)
                if running and not seen:
                    break
                chunk = waiting.popleft()
                # The fresh name keeps an executor from answering a retry out of its cache.
                call = (token, payload if carries else None, chunk, uuid.uuid4().hex)
                running[executor.submit(_run_remotely, *call)] = (chunk, carries)
            for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                chunk, _ = running.pop(future)
                worker, had_job, result = future.result()
                seen.add(worker)
                if had_job:
                    lacking.discard(worker)
                    yield chunk, result
                else:
                    lacking.add(worker)
                    waiting.appendleft(chunk)
    finally:
        for future in running:
            future.cancel()


def _run_remotely(
    token: str, payload: bytes | None, chunk: range, _call: str
) -> tuple[str, bool, Any]:
    worker = f"{uuid.getnode()}:{os.getpid()}"
    job = _jobs.get(token)
    if job is None and payload is not None:
        job = _jobs[token] = pickle.loads(payload)
        for stale in list(_jobs)[:-_JOBS_KEPT]:
            _jobs.pop(stale, None)
    return worker, job is not None, None if job is None else job(chunk)
