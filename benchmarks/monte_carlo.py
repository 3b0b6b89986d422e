"""The tests that compare a scatter with its prediction, with many more draws than `make test` has time for.

They are those that take the fixture `draws`, and their bounds are the same at both sizes.
"""

import argparse
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1] / "tests"
TOY = TESTS / "solver" / "test_widths_and_power.py"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    tests = TOY if parser.parse_args().toy else TESTS
    sys.exit(pytest.main([str(tests), "--many-draws", "--verbose"]))
