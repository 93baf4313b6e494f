"""Chunks of work on a Dask cluster, which may have no workers yet, lack our package, or go away."""

import asyncio
import logging
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from abstraction.runtime.errors import InputError, ToolError
from abstraction.runtime.progress import log

if TYPE_CHECKING:
    from distributed import Client, Future
    from distributed.deploy import Cluster

DaskCluster: TypeAlias = "Client | Cluster | str"
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_SECONDS_TO_ANSWER = 15.0  # Long enough for a busy scheduler, and short enough to report a wrong address.
_SECONDS_BETWEEN_LOOKS = 1.0  # Each is a round trip to the scheduler.
_CHUNKS_AHEAD_PER_THREAD = 4  # Workers stay busy behind a slow chunk, and few results wait in memory.


def connect(cluster: DaskCluster) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask, which imdpbridge's extra 'cluster' installs.") from None
    try:
        return Client(cluster, timeout=_SECONDS_TO_ANSWER, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ToolError(f"The Dask cluster {cluster} cannot be reached: {error}") from None


def _is_not_about_reconnecting(record: logging.LogRecord) -> bool:
    """Whether a record is other than the traceback that a client logs if it is closed while it reconnects."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _import_probe() -> Callable[[], str]:
    """A function that says why our code cannot be imported where it runs. Being local, it is sent by value."""

    def probe() -> str:
        try:
            import_module("abstraction.runtime.parallel")
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return ""

    return probe


def _lacking(who: str, reason: str) -> ToolError:
    return ToolError(f"{who} cannot import imdpbridge ({reason}). Install it for the scheduler and for every worker.")


class _Monitor:
    """A watch on the scheduler and its workers. `threads` is how many the cluster had at the last look."""

    def __init__(self, client: "Client") -> None:
        self.client, self.threads = client, -1
        self.address = getattr(client.scheduler, "address", "")
        self._polled = 0.0
        self._equipped: set[str] = set()

    @property
    def is_connected(self) -> bool:
        return bool(self.client.status == "running")

    def gone(self) -> ToolError:
        logging.getLogger("distributed.client").addFilter(_is_not_about_reconnecting)
        return ToolError(
            f"The Dask scheduler {self.address} went away. "
            "Where there is an output folder, the same command resumes from the finished chunks of sampling."
        )

    def check_scheduler(self) -> None:
        """Raise if the scheduler cannot import our code, which it needs to unpickle what passes."""
        if reason := self.client.run_on_scheduler(_import_probe()):
            raise _lacking(f"The Dask scheduler {self.address}", reason)

    def check_workers(self, addresses: Iterable[str]) -> None:
        """Raise if a new worker cannot import our code. One that gives no answer is tried again next time."""
        if new := sorted(set(addresses) - self._equipped):
            for address, reason in self.client.run(_import_probe(), workers=new, on_error="ignore").items():
                if reason:
                    raise _lacking(f"The Dask worker {address}", reason)
                self._equipped.add(address)

    def poll(self) -> None:
        if time.monotonic() < self._polled + _SECONDS_BETWEEN_LOOKS:
            return
        if not self.is_connected:
            raise self.gone()
        try:
            workers = self.client.nthreads(callback_timeout=_SECONDS_TO_ANSWER)
            self.check_workers(workers)
        except OSError:
            raise self.gone() from None
        threads = sum(workers.values())
        if self.threads and not threads:
            log.warning(f"The Dask scheduler {self.address} has no workers. Waiting for one to join.")
        self.threads, self._polled = threads, time.monotonic()

    def wait(self, future: "Future") -> None:
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=_SECONDS_BETWEEN_LOOKS)
            self.poll()


def _in_order(monitor: _Monitor, submit: Callable[[Task], "Future"], tasks: Sequence[Task]) -> Iterator["Future"]:
    """The finished future of each task, in order. More are in flight as more workers join."""
    running: deque[Future] = deque()
    submitted = 0
    try:
        while running or submitted < len(tasks):
            while submitted < len(tasks) and len(running) <= _CHUNKS_AHEAD_PER_THREAD * max(monitor.threads, 1):
                running.append(submit(tasks[submitted]))
                submitted += 1
            monitor.wait(running[0])
            yield running.popleft()
    finally:
        with suppress(OSError):
            if running and monitor.is_connected:
                monitor.client.cancel(list(running))


def on_cluster(
    client: "Client", call: Callable[[Callable[[Task], Outcome], Task], Outcome], job: bytes, tasks: Sequence[Task]
) -> Generator[Outcome, None, None]:
    """`call(job, task)` for each task, in order. The job comes pickled."""
    import cloudpickle
    from distributed import KilledWorker

    # A worker shuts down if a task names a module that it lacks, even in an annotation. This one merely fails.
    def unpack_and_call(shared_job: Any, packed: bytes) -> Any:
        function, task = cloudpickle.loads(packed)
        return function(shared_job, task)

    def submit(task: Task) -> "Future":
        return client.submit(unpack_and_call, shared, cloudpickle.dumps((call, task)), pure=False)

    monitor = _Monitor(client)
    try:
        monitor.check_scheduler()
        monitor.poll()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, unlike scattered data, the job is made again if its worker is lost.
            shared = client.submit(cloudpickle.loads, job, pure=False)
        for future in _in_order(monitor, submit, tasks):
            yield future.result()
    except KilledWorker as error:
        raise ToolError(f"One chunk keeps killing its Dask worker: {error}") from None
    except CancelledError:
        raise monitor.gone() from None
    except Exception as error:
        if not monitor.is_connected:
            raise monitor.gone() from None
        if isinstance(error, ImportError):
            monitor.check_workers(client.nthreads())  # One may have joined since the last look.
            raise ToolError(f"A Dask worker lacks a module that the study needs: {error}. Install it there.") from None
        raise
