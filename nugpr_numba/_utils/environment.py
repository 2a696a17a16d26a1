"""What the environment says at the moment when the package is imported."""

import os

# Set by joblib in its workers and by batch schedulers, so that processes do not fight. It is read
# once, as OpenMP reads it: a local Dask cluster later sets it to 1 in the process that starts it.
ALLOWED_THREADS = os.environ.get("OMP_NUM_THREADS", "")
