"""Time the import and the first fits, each in a fresh process, and print Markdown tables.

The first run of a fit has an empty cache of compiled kernels, and the second has what the first left there.
"""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.report import duration, markdown, setting

TARGET = 2  # the most that `import gmengine` may take, as a multiple of the baseline
BASELINE = "import numpy, scipy.linalg"
IMPORTS = [BASELINE, "import gmengine", "import gmengine; gmengine.fit"]
FITS = {"HMM, 3 states": "hmm(4, 3)", "LDS, 2 hidden": "lds(4, 2)"}
_FIT = """
import numpy as np, gmengine as gm
rng = np.random.default_rng(0)
data = np.repeat(rng.normal(size=(25, 2)), 20, axis=0) @ rng.normal(size=(2, 4)) + rng.normal(size=(500, 4))
gm.fit(gm.templates.{template}, data, restarts=1)
"""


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
        fits = []
        for number, (name, template) in enumerate(FITS.items()):
            empty = usual | {"NUMBA_CACHE_DIR": f"{scratch}/kernels-{number}"}
            fits.append([name, *(f"{_seconds(_FIT.format(template=template), empty):.1f} s" for _ in range(2))])
    print(markdown(["import and fit 500 rows of 4 columns", "first run", "second run"], fits))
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
