"""Quality, speed and memory. `make bench` runs them all; `make bench ARGS="quality soak"` runs some."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
