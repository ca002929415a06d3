import os

# Small matrices gain nothing from threads, and the tests already run in several processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import HealthCheck, settings  # noqa: E402

from dmpc_pyomo import Controller  # noqa: E402
from dmpc_pyomo.flowsheets import four_tank  # noqa: E402

# The first compilation says so, which a test that reads the log must not hear.
Controller(four_tank.build())

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
