"""A scheduler or a worker that lacks a package. Each is a process of its own, on the loopback interface."""

import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from types import ModuleType

import numpy as np
import pytest

from abstraction.runtime.parallel import Workers
from imdpbridge import ToolError

distributed = pytest.importorskip("distributed")

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "protocol": "tcp", "processes": False}
WITHOUT_US = """
import asyncio, sys, distributed
sys.modules.update(dict.fromkeys(["abstraction", "checkers", "exporters", "imdpbridge"]))
async def serve():
    async with distributed.{} as node:
        print(node.address, flush=True)
        await node.finished()
asyncio.run(serve())
"""


@pytest.fixture
def without_us(tmp_path):
    """Starts a scheduler or a worker, and gives its address."""
    with ExitStack() as stack:

        def start(node, *arguments):
            options = "host='127.0.0.1', port=0, dashboard=False, dashboard_address='127.0.0.1:0'"
            program = WITHOUT_US.format(f"{node}({', '.join([*map(repr, arguments), options])})")
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes))
            stack.callback(process.kill)
            return process.stdout.readline().strip()

        yield start


def sample_on(address, job=lambda number: (np.array(number),), chunks=20):
    with Workers.opened(1, address, None) as workers:
        return list(workers.sample(job, chunks, "Sampling", None))


@pytest.mark.slow
def test_a_scheduler_that_lacks_us_is_named(without_us, command, small_study):
    address = without_us("Scheduler")
    said = " ".join(command("run", small_study, "--cluster", address, status=1).stderr.split())
    assert f"scheduler {address} cannot import imdpbridge" in said


def test_a_worker_that_lacks_us_is_named(without_us, tmp_path):
    with distributed.LocalCluster(n_workers=1, local_directory=tmp_path, **LOCAL) as local:
        address = without_us("Worker", local.scheduler_address)
        with pytest.raises(ToolError, match=f"worker {address} cannot import imdpbridge"):
            sample_on(local.scheduler_address)


@pytest.mark.parametrize("others", [0, 1])
def test_so_is_one_that_joins_later(without_us, tmp_path, others):
    """It is handed tasks before anyone has asked what it has."""
    with distributed.LocalCluster(n_workers=others, local_directory=tmp_path, **LOCAL) as local:
        joining = threading.Thread(target=without_us, args=("Worker", local.scheduler_address))
        joining.start()
        with pytest.raises(ToolError, match=r"worker \S+ cannot import imdpbridge"):
            sample_on(local.scheduler_address, lambda number: time.sleep(0.05) or (np.array(number),), 1000)
        joining.join()


def test_a_module_that_only_the_client_has_is_named(tmp_path, monkeypatch):
    module = ModuleType("only_here")
    exec("import numpy\ndef job(number): return (numpy.array(number),)", vars(module))
    with distributed.LocalCluster(n_workers=1, local_directory=tmp_path, **LOCAL | {"processes": True}) as local:
        monkeypatch.setitem(sys.modules, "only_here", module)
        with pytest.raises(ToolError, match=r"worker lacks a module .* 'only_here'"):
            sample_on(local.scheduler_address, module.job)
