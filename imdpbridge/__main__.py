"""The `imdpbridge` command."""

import sys

from imdpbridge._shadowing import require_own_packages


def main() -> None:
    try:
        require_own_packages()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    from imdpbridge._cli import app

    app(prog_name="imdpbridge")


if __name__ == "__main__":
    main()
