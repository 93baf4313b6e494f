"""Writing the dense model of 1601 states, beside a plain write and beside Storm reading it."""

import tempfile
import tracemalloc
from pathlib import Path

from common import report, timed
from model_kinds import dense

import imdpbridge
from exporters.storm import import_stormpy


def main():
    model, stormpy = dense(), import_stormpy("This benchmark")
    with tempfile.TemporaryDirectory() as folder:
        names = (Path(folder, f"m{number}") for number in range(99))

        def export(suffix):
            imdpbridge.export(model, path := next(names).with_suffix(suffix), [])
            return path

        seconds, path = timed(lambda: export(".umb"), 5)
        content = path.read_bytes()
        report("UMB, s", seconds)
        report(
            "UMB / a plain write of its bytes",
            seconds / timed(lambda: next(names).write_bytes(content), 5)[0],
            at_most=3,
        )
        drn = export(".drn")
        storm = timed(lambda: stormpy.build_model_from_drn[stormpy.Interval](drn), 1)[0]
        report("Storm reading the DRN, s", storm)
        for suffix in (".drn", ".tra", ".prism"):
            report(
                f"{suffix} / Storm reading the DRN",
                timed(lambda suffix=suffix: export(suffix), 2)[0] / storm,
                at_most=1 / 3,
            )
        tracemalloc.start()
        size = export(".drn").stat().st_size
        report("memory while writing the DRN / its size", tracemalloc.get_traced_memory()[1] / size)


if __name__ == "__main__":
    main()
