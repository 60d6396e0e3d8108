import os

# Building a model folds a few constants; compiling C for that would dominate the suite's time.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
