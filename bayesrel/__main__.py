import sys

from bayesrel.cli import _process

if __name__ == "__main__":
    sys.exit(_process())
