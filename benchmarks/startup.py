"""Time the import and the README's example, each in a fresh process, and print Markdown tables.

The first run of the example has an empty cache of compiled kernels, and the second has what the first left there.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.report import duration, markdown, setting

TARGET = 2  # the most that `import gmengine` may take, as a multiple of the baseline
BASELINE = "import numpy, scipy.linalg"
IMPORTS = [BASELINE, "import gmengine", "import gmengine; gmengine.fit"]
README = Path(__file__).parents[1] / "README.md"
FIRST_RUN_TARGET = 4  # as a multiple of the second


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.startup", description=__doc__)
    parser.add_argument("--repeats", type=int, default=7, help="keep the best of this many imports (default 7)")
    repeats = parser.parse_args().repeats
    if repeats < 1:
        parser.error("--repeats must be positive")
    with tempfile.TemporaryDirectory() as scratch:
        # Python's own bytecode is cached, as in an installed package, even where the environment says not to write it.
        usual = {"PYTHONPYCACHEPREFIX": f"{scratch}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}
        rounds = [[_seconds(code, usual) for code in IMPORTS] for _ in range(1 + repeats)]
        best = [min(times) for times in zip(*rounds[1:], strict=True)]
        verdicts = ["", f"at most {TARGET}×: " + ("met" if best[1] <= TARGET * best[0] else "MISSED"), ""]
        imports = [
            [f"`{code}`", duration(taken), f"{taken / best[0]:.2g}×", verdict]
            for code, taken, verdict in zip(IMPORTS, best, verdicts, strict=True)
        ]
        print(markdown(["statement", "time", "ratio", "target"], imports), end="\n\n", flush=True)
        example = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0]
        empty = usual | {"NUMBA_CACHE_DIR": f"{scratch}/kernels", "MPLBACKEND": "agg"}
        first, second = _seconds(example, empty), _seconds(example, empty)
    verdict = f"at most {FIRST_RUN_TARGET}×: " + ("met" if first <= FIRST_RUN_TARGET * second else "MISSED")
    row = ["the README's first example", duration(first), duration(second), f"{first / second:.1f}×", verdict]
    print(markdown(["work", "first run", "second run", "ratio", "target"], [row]))
    print(f"\n{setting()}")


def _seconds(code: str, variables: dict[str, str]) -> float:
    """Without the start of the interpreter itself."""
    timed = f"import time\nstart = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)"
    done = subprocess.run([sys.executable, "-c", timed], env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"This failed:\n{code}\n{done.stderr}")
    return float(done.stdout.split()[-1])


if __name__ == "__main__":
    main()
