"""Run the command as ``python -m ctrlrobust``."""

from ctrlrobust.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
