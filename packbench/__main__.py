"""The `packbench` command's entry point."""

import sys

from packbench.name_clashes import PackageHidden, refuse_hidden_packages


def main() -> None:
    """Run the command line, unless a user's module hides one of our packages."""
    try:
        refuse_hidden_packages()
    except PackageHidden as hidden:
        print(hidden, file=sys.stderr)
        sys.exit(2)
    from bench.cli import main as run_command

    run_command()


if __name__ == "__main__":
    main()
