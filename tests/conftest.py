import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from checkers.prism import find_prism
from checkers.settings import Settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
PRISM = find_prism(Settings())
needs_storm = pytest.mark.skipif(not find_spec("stormpy"), reason="stormpy is not installed")
needs_prism = pytest.mark.skipif(PRISM is None, reason="PRISM was not found")
EVERY_CHECKER = ["bundled", pytest.param("storm", marks=needs_storm), pytest.param("prism", marks=needs_prism)]


def slow_except(cases, *quick):
    """The cases of a `parametrize`. Each is marked slow unless its first value is among `quick`."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    assert all(value in [row[0] for row in rows] for value in quick)
    return [pytest.param(*row, marks=() if row[0] in quick else pytest.mark.slow) for row in rows]


@pytest.fixture
def command(tmp_path):
    """Run the real command in a scratch folder."""

    def run(*arguments, status=0, before="", **options):
        program = f"{before}\nfrom imdpbridge.__main__ import main\nmain()"
        done = subprocess.run(
            [sys.executable, "-c", program, *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            **options,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


SMALL_STUDY = """\
property = 'P=? [ F<=2 "goal" ]'
outside = "absorbing"
seed = 1

[state]
x = [0, 2]

[grid]
cells = 4

[regions]
goal = { x = [0, 0.5] }

[system.model]
A = 0.5
covariance = 0.25
"""


@pytest.fixture
def small_study(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(SMALL_STUDY)
    return path
