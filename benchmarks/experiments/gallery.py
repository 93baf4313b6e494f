"""Runs the case studies, and writes docs/gallery.md with their pictures.

python benchmarks/experiments/gallery.py [NAME ...]

With names, only those pictures are drawn again.
"""

import io
import logging
import sys
import tomllib
from pathlib import Path

from PIL import Image

import imdpbridge

DOCS = Path(__file__).parents[2] / "docs"
SLOW = ("dubins", "integrators-4", "linear-14", "linear-7", "mountain-car", "pendulum", "rooms-5", "vehicle")
HEAD = """\
# Gallery

`imdpbridge example NAME` copies a case study into the folder `NAME`, where the command under its picture runs it. A
picture has the lower bound, the upper bound and their distance; with more than two axes, on one slice.
[Benchmarks](benchmarks.md#the-case-studies) has their widths and times. The slowest are drawn with a smaller
[budget](sharpening.md#the-lattice-and-the-budget), which widens their bounds.
`benchmarks/experiments/gallery.py` writes this page.
"""


def keys_of(name):
    return tomllib.loads(imdpbridge.example(name).read_text(encoding="utf-8"))


def figure_of(name):
    if "property" not in keys_of(name):
        return imdpbridge.lipschitz(imdpbridge.example(name)).figure()
    result = imdpbridge.run(
        imdpbridge.Study.load(imdpbridge.example(name)).updated(abstraction={"budget": 3} if name in SLOW else {})
    )
    start = next(iter(result.settings["starts"].values()), None)
    drawn = [axis for axis, given in keys_of(name)["state"].items() if "values" not in given][:2]
    middles = dict(zip(result.grid.axes, result.grid.domain.mean(axis=1), strict=True))
    at = {axis: start[axis][0] if start else middles[axis] for axis in result.grid.axes if axis not in drawn}
    return result.figure(at=at if len(drawn) > 1 else None)


def draw(name):
    """With few colours, so that the repository stays small."""
    buffer = io.BytesIO()
    figure_of(name).savefig(buffer, format="png", dpi=70)
    (DOCS / "gallery").mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        DOCS / "gallery" / f"{name}.png", optimize=True
    )


def entry(name, about):
    asked = keys_of(name).get("property")
    question = f"`{asked}`" if asked else "The Lipschitz constant of its transition density"
    command = f"imdpbridge run {name}" if asked else f"imdpbridge lipschitz {name} --out results/{name}"
    command += " --set abstraction.budget=3" * (name in SLOW)
    return f"\n## {name}\n\n{about}\n\n{question}\n\n![{name}](gallery/{name}.png)\n\n`{command}`\n"


def page():
    studies = sorted(imdpbridge.examples().items(), key=lambda study: (study[0].startswith("lipschitz"), study[0]))
    return HEAD + "".join(entry(*study) for study in studies)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
    for wanted in sys.argv[1:] or imdpbridge.examples():
        draw(wanted)
        print(wanted, flush=True)
