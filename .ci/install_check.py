"""Install the package in a clean environment outside the checkout, and use it without and with stormpy.

    python .ci/install_check.py [wheel] [sdist] [git] [lowest] [upgrade]

`lowest` is the wheel with every dependency at its floor. `upgrade` is the wheel over a first release that was used.
"""

import json
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FIRST_RELEASE = "92f0565"
CHECKOUT = f"git+{ROOT.as_uri()}".replace("://", "://localhost", 1)  # Older versions of pip insist on a host.


def call(folder: Path, *command: object, status: int = 0) -> str:
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    if done.returncode != status or "Traceback" in done.stderr:
        sys.exit(f"{command} ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def requirement(source: str, folder: Path) -> str:
    if source == "git":
        return CHECKOUT
    # With no flag, the wheel is built from the sdist, which tests both for missing files.
    call(folder, sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    return next(folder.glob("dist/*.tar.gz" if source == "sdist" else "dist/*.whl")).as_uri()


def floors() -> list[str]:
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([^,]+).*", r"==\1", dependency) for dependency in dependencies]


def use(folder: Path, checker: str) -> None:
    program = folder / "env" / "bin" / "imdpbridge"
    by_name = () if checker == "bundled" else ("--checker", checker)  # The bundled solver is the default.
    call(folder, program, "example", "linear", checker)
    result = json.loads(call(folder, program, "run", f"{checker}/study.toml", "--json", *by_name))
    if result["checker"] != checker or not (folder / "results" / checker / "report.html").exists():
        sys.exit(f"Expected a report made with {checker}, and {result['checker']} was used.")
    call(folder, program, "check", f"results/{checker}/model.umb", 'Pmax=? [ F "goal" ]', *by_name)
    call(folder, program, "run", status=2)


def check(source: str, folder: Path) -> None:
    venv.create(folder / "env", with_pip=True)
    install = folder / "env" / "bin" / "pip", "install", "--quiet", "--no-compile"
    origin, pins = requirement(source, folder), floors() if source == "lowest" else []
    if source == "upgrade":  # Its use leaves numba's cache behind.
        call(folder, *install, f"imdpbridge @ {CHECKOUT}@{FIRST_RELEASE}")
        use(folder, "bundled")
        call(folder, *install, "--force-reinstall", "--no-deps", origin)
        (folder / "bundled").rename(folder / "before")
    for extra, checker in (("", "bundled"), ("[storm]", "storm")):
        call(folder, *install, f"imdpbridge{extra} @ {origin}", *pins)
        use(folder, checker)
        print(f"{source}{extra}: ran with {checker}")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            check(name, Path(scratch))
