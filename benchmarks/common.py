"""What the benchmarks share: timing and reporting."""

import subprocess
import sys
import time

import numpy as np


def timed(function, repeats=3):
    """The best of some wall-clock times, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def report(what, value, at_least=None, at_most=None):
    line = f"{what:<76}{value:>10.4g}"
    if at_least is not None:
        line += f"   target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        line += f"   target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(line, flush=True)


def in_new_process(*arguments, **options):
    """Seconds, and the peak of resident bytes summed over a new Python process and its workers."""
    import psutil

    start, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            except psutil.Error:
                continue
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, peak
