import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run in parallel
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
