"""Run the command line, for `python -m qkm_runtime`."""

from qkm_runtime.cli import main

if __name__ == "__main__":
    main()
