"""Install the package in a clean environment outside the checkout, and use it without and with stormpy.

python .ci/install_check.py [wheel] [sdist] [git]
"""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def call(folder: Path, *command: object) -> str:
    return subprocess.run(list(map(str, command)), cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def requirement(source: str, folder: Path) -> str:
    if source == "git":
        return f"git+{ROOT.as_uri()}".replace("://", "://localhost", 1)  # Older versions of pip insist on a host.
    # With no flag, the wheel is built from the sdist, which tests both for missing files.
    call(folder, sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    return next(folder.glob("dist/*.whl" if source == "wheel" else "dist/*.tar.gz")).as_uri()


def check(source: str, folder: Path) -> None:
    venv.create(folder / "env", with_pip=True)
    programs, origin = folder / "env" / "bin", requirement(source, folder)
    for extra, checker in (("", "bundled"), ("[storm]", "storm")):
        call(folder, programs / "pip", "install", "--quiet", "--no-compile", f"imdpbridge{extra} @ {origin}")
        call(folder, programs / "imdpbridge", "example", "linear")
        result = json.loads(call(folder, programs / "imdpbridge", "run", "linear/study.toml", "--json"))
        if result["checker"] != checker or not (folder / "results" / "linear" / "report.html").exists():
            sys.exit(f"{source}{extra}: expected a report made with {checker}, and {result['checker']} was used.")
        print(f"{source}{extra}: ran with {checker}")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            check(name, Path(scratch))
