"""The two experiments of Ghahramani and Jordan's "Factorial hidden Markov models": README.md has the results."""

import os

# Processor time counts every thread, idle spinning included. This has to happen before numpy is imported.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
