"""The `imdpbridge` command."""

import atexit
import gc
import sys

from imdpbridge._shadowing import require_own_packages


def main() -> None:
    try:
        require_own_packages()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    # Much of a short command is the collector walking freshly imported libraries, and again at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from imdpbridge._cli import app

    app(prog_name="imdpbridge")


if __name__ == "__main__":
    main()
