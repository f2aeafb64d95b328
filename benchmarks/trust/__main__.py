"""Runs the sweep."""

import sys

from benchmarks.trust.sweep import main

if __name__ == "__main__":
    sys.exit(not main())
