"""Jobs run in processes of their own, so that a heavy one can be ended and the page live on."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from resem_dsl.playground.messages import Ask, Opened, failure

_TICK = 0.02
_GRACE = 1.5  # Seconds for a job to stop by itself. Ending its process loses what that has loaded.
_STOP = "stop"


class _Stopped(BaseException):
    pass


class Worker:
    """Runs one job at a time, for at most `limit` seconds. It warms up on the job `first`."""

    def __init__(self, first: str, limit: float | None = None) -> None:
        self.first, self.limit = first, limit
        self._lock, self._is_closed, self._is_ready = threading.Lock(), False, False
        self._start()

    def run(
        self, job: str, ask: Ask, opened: Opened | None, has_left: Callable[[], bool]
    ) -> Iterator[dict[str, Any]]:
        """The job's events. It is stopped if the page `has_left`, or this is closed."""
        while not self._lock.acquire(timeout=_TICK):
            if has_left():
                return
        is_running = False
        try:
            while not self._is_ready and not has_left():
                self._is_ready = self._pipe.poll(_TICK) and self._pipe.recv() is None
            if has_left():
                return
            self._pipe.send((job, ask, opened))
            is_running, started = True, time.monotonic()
            while is_running and not has_left():
                if self.limit and time.monotonic() - started > self.limit:
                    yield failure(
                        f"This design is too heavy for the page: its formulas took over "
                        f"{self.limit:g} seconds. Use fewer stages or arms, or run resem explain."
                    )
                    return
                if self._pipe.poll(_TICK):
                    event = self._pipe.recv()
                    is_running = event is not None
                    yield event or {"is_done": True}
        except (EOFError, OSError):
            is_running = False
            self._restart()
            early = "The work ended early, perhaps for lack of memory. Try a lighter design."
            yield failure("The playground has ended." if self._is_closed else early)
        finally:
            if is_running and not self._stops():
                self._restart()
            self._lock.release()

    def close(self) -> None:
        self._is_closed = True
        self._process.kill()
        self._process.join()

    def _stops(self) -> bool:
        deadline = time.monotonic() + _GRACE
        with contextlib.suppress(EOFError, OSError):
            self._pipe.send(_STOP)
            while self._pipe.poll(max(deadline - time.monotonic(), 0)):
                if self._pipe.recv() is None:
                    return True
        return False

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs, self.first), daemon=True)
        self._process.start()
        self._is_ready = False
        theirs.close()

    def _restart(self) -> None:
        self._process.kill()
        self._process.join()
        if not self._is_closed:
            self._start()


def _work(pipe: Any, first: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's, which ends this.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    jobs = importlib.import_module("resem_dsl.playground.jobs")

    def emit(event: dict[str, Any]) -> None:
        if pipe.poll():
            raise _Stopped
        pipe.send(event)

    jobs.warm_up(first)
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(None)
            while (message := pipe.recv()) == _STOP:
                pass
            try:
                jobs.run(*message, emit)
            except _Stopped:
                pass
            except Exception as error:
                traceback.print_exc()
                kind = type(error).__name__
                pipe.send(failure(f"A fault of the program ({kind}). The terminal has details."))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
