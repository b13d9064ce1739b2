"""`python -m sqnx`: a run, a sweep or an experiment."""

from sqnx.app.cli import main
from sqnx.app.exits import exit_with

if __name__ == "__main__":
    exit_with(main)
