import gc
import os

# Building a model folds a few constants; compiling C for that would dominate the suite's time.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run side by side

from hypothesis import HealthCheck, settings

from pymc_ace import batches

batches._WORTH_FORKING = float("inf")  # the tests have the cores; one of them forks all the same
gc.set_threshold(50_000, 20, 20)  # PyTensor's many small objects set off needless collections
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
