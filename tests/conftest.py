import os

import matplotlib
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
# Compilation is most of the suite's time. This is the level that the package asks for in its own kernels.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Parallel workers already fill the cores, and idle BLAS threads spin.
threadpool_limits(1, "blas")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
