"""Settings for the whole test run, made before numpy and matplotlib are imported."""

import os

# The tests run side by side, so each gets one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
