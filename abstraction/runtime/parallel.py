"""Running chunks of work here, on all cores, or on a Dask cluster.

Chunks and their seeds are fixed by the problem, and results come back in order, so the outcome does not depend
on who ran them.
"""

import asyncio
import logging
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, cast

import numpy as np

from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError, ToolError
from abstraction.runtime.files import NUMPY_FILE_FAULTS, PathLike, Staging
from abstraction.runtime.progress import log, track, warn

if TYPE_CHECKING:
    from distributed import Client, Future
    from distributed.deploy import Cluster
    from threadpoolctl import ThreadpoolController


DaskCluster: TypeAlias = "Client | Cluster | str"
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_SECONDS_TO_ANSWER = 15.0  # Long enough for a busy scheduler, and short enough to report a wrong address.
_SECONDS_BETWEEN_LOOKS = 1.0  # Each is a round trip to the scheduler.
_CHUNKS_AHEAD_PER_THREAD = 4  # Workers stay busy behind a slow chunk, and few results wait in memory.


Value = TypeVar("Value")
Chunk = tuple[Column, ...]
Spread = Callable[[Callable[[slice], None], Sequence[slice]], None]
"""Calls a function on each chunk, in any order, and returns when all are done."""

_SECONDS_BETWEEN_SAVES = 2.0  # An interruption loses little, and fast chunks do not each cost a file.
_SECONDS_WORTH_PROCESSES = 4.0  # New processes must import NumPy and the user's code before they save any time.
_LOST_WORKERS_TOLERATED = 3  # One loss may be an accident. Several mean that the simulator crashes.
# Another machine may round differently. This is well above that, even for a simulator in single precision.
_RELATIVE_ROUNDING = 1e-5
_RESUME_FOLDER = ".imdpbridge-resume"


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


class lazy(Generic[Value]):
    """A cached property. Python 3.11's has one lock for all instances, so resamples would be fitted one at a time."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function = function

    def __get__(self, instance: object, owner: object = None) -> Value:
        if instance is None:
            return cast(Value, self)
        return vars(instance).setdefault(self.function.__name__, self.function(instance))


class _Checkpoints:
    """The chunks of the job named `key`, in order. With no folder nothing is kept."""

    def __init__(self, folder: Path | None, key: str) -> None:
        self.folder, self.key = folder, key
        self._saved = 0
        self._waiting: list[Chunk] = []
        self._last_save = time.monotonic()

    def _path(self) -> Path | None:
        return self.folder and self.folder / f"samples-{self.key}-{self._saved}.npz"

    def next_batch(self) -> list[Chunk]:
        """The next stored chunks. A missing or damaged file ends them, and the rest is sampled again."""
        path = self._path()
        if path is None or not path.exists():
            return []
        try:
            with np.load(path, allow_pickle=False) as stored:
                chunks = [tuple(stored[f"{i}_{j}"] for j in range(size)) for i, size in enumerate(stored["sizes"])]
        except NUMPY_FILE_FAULTS:
            return []
        self._saved += len(chunks)
        return chunks

    def add(self, chunk: Chunk) -> None:
        if self.folder is not None:
            self._waiting.append(chunk)
            if time.monotonic() - self._last_save > _SECONDS_BETWEEN_SAVES:
                self.save()

    def save(self) -> None:
        path = self._path()
        if path is not None and self._waiting:
            arrays: Any = {f"{i}_{j}": array for i, chunk in enumerate(self._waiting) for j, array in enumerate(chunk)}
            with Staging() as staging:
                np.savez(staging.draft(path), sizes=[len(chunk) for chunk in self._waiting], **arrays)
            self._saved += len(self._waiting)
        self._waiting, self._last_save = [], time.monotonic()


@cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (Its own BLAS must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_turn(work: Callable[[slice], None], chunks: Sequence[slice]) -> None:
    """The `Spread` that stays on the calling thread."""
    for chunk in chunks:
        work(chunk)


def _call(job: Callable[[Task], Outcome], task: Task) -> Outcome:
    with _thread_pools().limit(limits=1):
        return job(task)


def _pickled(job: object) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        warn(f"The simulator or regressor cannot be sent to other processes ({error}), so it runs in this one.")
        return None


def _in_processes(job: Callable[[Task], Outcome], tasks: Sequence[Task], count: int) -> Generator[Outcome, None, None]:
    from joblib import Parallel, delayed

    done = 0
    for _ in range(1 + _LOST_WORKERS_TOLERATED):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="joblib")  # It remarks on results left unused.
                # By default large arrays are mapped read-only, and a simulator could not write to its own.
                pool = Parallel(count, backend="loky", return_as="generator", max_nbytes=None)
                for outcome in pool(delayed(_call)(job, task) for task in tasks[done:]):
                    done += 1
                    yield outcome
            return
        except BrokenExecutor:
            warn("A worker process was lost. Its chunks were sampled again.")
    raise ToolError("Worker processes keep dying. Does the simulator crash, or run out of memory?")


def _is_alike(first: Chunk, second: Chunk) -> bool:
    def agree(one: Column, other: Column) -> bool:
        if np.shape(one) != np.shape(other):
            return False
        if np.asarray(one).dtype.kind != "f":
            return np.array_equal(one, other)
        scale = np.abs(one).max(initial=0, where=np.isfinite(one))
        return np.allclose(one, other, rtol=0, atol=_RELATIVE_ROUNDING * scale, equal_nan=True)

    return len(first) == len(second) and all(map(agree, first, second))


def _is_faithful(job: Callable[[int], Chunk], first: Chunk, from_worker: Chunk) -> bool:
    """Whether a worker's copy of the job samples as the job does, to judge by the first chunk.

    A pickle leaves out what was set on an imported class or module, and whatever an object chooses to.
    """
    if _is_alike(first, from_worker):
        return True
    again = _call(job, 0)
    if _is_alike(again, first):
        warn(
            "The simulator gives other steps in a worker than here, so it runs in this process. "
            "Was something changed that its pickle leaves out, such as a variable of a class or a module?"
        )
        return False
    if _is_alike(again, from_worker):
        warn("Workers would all repeat the noise of the simulator's own generator, so it runs in this process.")
        return False
    return True  # No seed repeats it, so there is nothing to compare.


_thread_count: ContextVar[int | None] = ContextVar("thread_count", default=1)


@dataclass(frozen=True)
class Workers:
    """Where work runs: on `count` cores (None for all), or a Dask client. Sampling resumes from `checkpoints`."""

    count: int | None = None
    cluster: "Client | None" = None
    checkpoints: Path | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(f"The number of workers must be at least 1, and it is {self.count}.")

    @classmethod
    @contextmanager
    def opened(cls, count: int | None, cluster: "DaskCluster | None", folder: PathLike | None) -> Iterator["Workers"]:
        """Workers on a Dask client, cluster or address, if any. They resume from `folder` until the work succeeds."""
        resume = None if folder is None else Path(folder, _RESUME_FOLDER)
        with ExitStack() as stack:
            if cluster is not None and not hasattr(cluster, "submit"):
                cluster = stack.enter_context(connect(cluster))
            stack.callback(_thread_count.reset, _thread_count.set(count))
            yield cls(count, cluster, resume)
        if resume and resume.is_dir():
            for path in resume.glob("samples-*-*.npz"):
                path.unlink()
            if not any(resume.iterdir()):
                resume.rmdir()

    @classmethod
    def current(cls) -> "Workers":
        """The cores that this thread has opened, for code that is handed no workers. Any other thread has one."""
        return cls(_thread_count.get())

    @property
    def cores(self) -> int:
        from joblib import cpu_count

        return self.count or cpu_count()

    @contextmanager
    def threads(self) -> Iterator[Spread]:
        """A `Spread` over this machine's cores, for short chunks of our own numerical code that share memory."""
        cores = self.cores

        def spread(work: Callable[[slice], None], chunks: Sequence[slice]) -> None:
            helpers = min(cores, len(chunks))
            others = [pool.submit(in_turn, work, chunks[first::helpers]) for first in range(1, helpers)]
            in_turn(work, chunks[:: max(helpers, 1)])
            for other in others:
                other.result()

        with _thread_pools().limit(limits=1), ThreadPoolExecutor(cores) as pool:
            yield spread

    def _computed(self, job: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterator[Outcome]:
        if self.cluster is not None and (packed := _pickled(job)):
            yield from on_cluster(self.cluster, _call, packed, tasks)
            return
        with _thread_pools().limit(limits=1), ThreadPoolExecutor(self.cores) as threads:
            yield from threads.map(job, tasks)

    def compute(self, job: Callable[[Task], Outcome], tasks: Sequence[Task], title: str) -> Iterator[Outcome]:
        """The outcome of each task, in order, for our own code, which is safe on threads and releases the GIL."""
        with track(title, len(tasks)) as advance:
            for outcome in self._computed(job, tasks):
                advance()
                yield outcome

    def apart(self, job: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Generator[Outcome, None, None]:
        """The outcome of each task, in order, for long ones that hold the GIL. Each gets a process and one core."""
        if self.cluster is not None and (packed := _pickled(job)):
            return on_cluster(self.cluster, _call, packed, tasks)
        return _in_processes(job, tasks, min(self.cores, len(tasks)))

    def _sampled(self, job: Callable[[int], Chunk], tasks: range, first: Chunk) -> Iterator[Chunk]:
        spent, may_leave = 0.0, self.cores > 1
        chunks: Generator[Chunk, None, None]
        if self.cluster is not None and tasks and (packed := _pickled(job)):
            with closing(on_cluster(self.cluster, _call, packed, [0, *tasks])) as chunks:
                if _is_faithful(job, first, next(chunks)):
                    yield from chunks
                    return
            may_leave = False
        for done, task in enumerate(tasks):
            if may_leave and done >= 2 and spent / done * (len(tasks) - done) > _SECONDS_WORTH_PROCESSES:
                if _pickled(job):
                    with closing(_in_processes(job, [0, *tasks[done:]], self.cores)) as chunks:
                        if _is_faithful(job, first, next(chunks)):
                            yield from chunks
                            return
                may_leave = False
            start = time.perf_counter()
            chunk = _call(job, task)
            spent += time.perf_counter() - start
            yield chunk

    def sample(
        self, job: Callable[[int], Chunk], chunks: int, title: str, identity: object
    ) -> Generator[Chunk, None, None]:
        """The chunks of a user's simulator, in order. They get processes once the work proves long enough to pay.

        `identity` is all that the chunks depend on. Stored chunks are used only if it and the first chunk match.
        """
        from joblib import hash as digest

        with track(title, chunks) as advance:
            first = _call(job, 0)
            advance()
            yield first
            store = _Checkpoints(self.checkpoints, digest((identity, chunks, first)) if self.checkpoints else "")
            done = 1
            while batch := store.next_batch():
                for chunk in batch:
                    done += 1
                    advance()
                    yield chunk
            if done > 1:
                log.info(f"Resumed {done - 1:,} of {chunks:,} chunks of sampling from {self.checkpoints}.")
            try:
                for chunk in self._sampled(job, range(done, chunks), first):
                    store.add(chunk)
                    advance()
                    yield chunk
            finally:
                store.save()
