"""The `imdpbridge` command."""

import atexit
import gc
import sys

from imdpbridge._shadowing import hidden_package


def main() -> None:
    if problem := hidden_package():
        print(f"Error: {problem}", file=sys.stderr)
        sys.exit(2)
    # Much of a short command is the collector walking freshly imported libraries, and again at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from imdpbridge._cli.commands import app

    app(prog_name="imdpbridge")


if __name__ == "__main__":
    main()
