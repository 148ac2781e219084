"""Runs every benchmark, or those named. Exits with 1 if one misses a target or cannot run."""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
SCRIPTS = {path.parent.name: path for path in sorted(HERE.glob("*/run.py"))}
SCRIPTS["accuracy"] = HERE / "reliability" / "accuracy.py"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(SCRIPTS)}")
    names, statuses = parser.parse_args().names or list(SCRIPTS), {}
    if unknown := set(names) - SCRIPTS.keys():
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    for name in names:
        print(f"\n== {name}", flush=True)
        statuses[name] = subprocess.run([sys.executable, SCRIPTS[name]], check=False).returncode
    print("\n== summary")
    for name, status in statuses.items():
        print(f"{name}: {'missed a target, or could not run' if status else 'met its targets'}")
    return int(any(statuses.values()))


if __name__ == "__main__":
    sys.exit(main())
