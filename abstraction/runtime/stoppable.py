"""Running a program, or a library's call, in a process of its own, where it can be stopped and its crash is not ours.

Libraries on top of multiprocessing will not do: it starts no child within a daemon, which a Dask worker is.
"""

import ctypes
import faulthandler
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import ToolError

_SET_SIGNAL_AT_PARENTS_DEATH = 1  # Linux's PR_SET_PDEATHSIG.
_SECONDS_OF_GRACE = 5  # So that the parent's timeout, which has a message, comes first.


def _as_child(work: Callable[[], Floats], folder: Path, timeout: float) -> None:
    """Do the work and leave its outcome in the folder. Then kill the process, since cleanup is the parent's."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, signal.SIG_DFL)
        # The parent may be killed with no chance to stop it.
        signal.setitimer(signal.ITIMER_REAL, timeout + _SECONDS_OF_GRACE)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_SET_SIGNAL_AT_PARENTS_DEATH, signal.SIGKILL)
        faulthandler.disable()
        output = os.open(folder / "said", os.O_WRONLY | os.O_APPEND)
        os.dup2(output, 1)
        os.dup2(output, 2)
        try:
            np.save(folder / "draft.npy", work())
            (folder / "draft.npy").rename(folder / "values.npy")
        except Exception as error:
            (folder / "failure").write_bytes((str(error) or type(error).__name__).encode(errors="replace"))
    finally:
        os.kill(os.getpid(), signal.SIGKILL)


def run_apart(work: Callable[[], Floats], tool: str, timeout: float) -> Floats:
    """The values of `work()`, from a fork, which starts in milliseconds with all that is loaded here."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "said").touch()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # The child shares no lock with our threads.
            child_id = os.fork()
        if not child_id:
            _as_child(work, folder, timeout)
        child = psutil.Process(child_id)
        try:
            status = child.wait(timeout)
        except psutil.TimeoutExpired:
            raise ToolError(f"{tool} gave no answer in {timeout:g} s. Raise the timeout.") from None
        finally:
            with suppress(psutil.NoSuchProcess):
                child.kill()
                child.wait()
        if (folder / "values.npy").exists():
            return np.load(folder / "values.npy")
        has_failed = (folder / "failure").exists()
        output = " ".join((folder / ("failure" if has_failed else "said")).read_text("utf-8", "replace").split())[:500]
    if has_failed:
        raise ToolError(f"{tool} failed: {output}")
    cause = signal.strsignal(-status) if status and status < 0 else f"status {status}"
    raise ToolError(f"{tool} crashed ({cause}). {output}".strip())


def run_program(
    command: Sequence[str], folder: Path, environment: Mapping[str, str], tool: str, timeout: float
) -> tuple[str, int]:
    """What a program prints in that folder, and its status. The `environment` is added to ours."""
    with psutil.Popen(
        command,
        cwd=folder,
        env={**os.environ, **environment},
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        try:
            return process.communicate(timeout=timeout)[0], process.returncode
        except subprocess.TimeoutExpired:
            raise ToolError(f"{tool} gave no answer in {timeout:g} s. Raise the timeout.") from None
        finally:
            if process.poll() is None:  # PRISM's command is a script, and Java is its child.
                for running in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        running.kill()
