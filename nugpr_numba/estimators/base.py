"""What every estimator shares: where its work runs, and how it is copied."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from sklearn.base import BaseEstimator, clone

from nugpr_numba.backends import Size, select_backend
from nugpr_numba.gp.settings import check_device, check_threads
from nugpr_numba.gp.tuning import Tuning
from nugpr_numba.parallel.executors import Executor, LocalExecutor


class ExecutorEstimator(BaseEstimator):
    """An estimator with the parameters ``device``, ``n_jobs`` and ``client``."""

    device: str
    n_jobs: int | None
    client: Any
    _tuning = Tuning()  # An ablation sets another on one estimator.

    @contextmanager
    def _executor(self, is_fitting: bool = False, size: Size | None = None) -> Iterator[Executor]:
        """A fit insists on its device and its cluster. A fitted model runs wherever it can.

        Only ``device="auto"`` keeps small work off the GPU, and then does not even start CUDA.
        """
        device = check_device(self.device)
        has_python_kernel = size is not None and size.has_python_kernel
        if has_python_kernel:
            device = "cpu"
        if device == "auto" and size is not None and not size.repays_gpu:
            device = "cpu"
        if not is_fitting and device == "cuda":
            device = "auto"
        threads = check_threads(self.n_jobs)
        local = LocalExecutor(select_backend(device, threads, size), threads)
        if self.client is None or has_python_kernel:  # Workers may lack the user's class.
            with local.backend.session():
                yield local
            return
        from nugpr_numba.parallel.dask import cluster_executor

        with (
            local.backend.session(),
            cluster_executor(self.client, local, device, self.n_jobs, is_fitting) as executor,
        ):
            yield executor

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_clone__(self) -> Self:
        """A client is a live connection, so a clone shares it."""
        parameters = self.get_params(deep=False)
        client = parameters.pop("client", None)
        copies = {name: clone(value, safe=False) for name, value in parameters.items()}
        twin = type(self)(**copies)
        twin.client = client
        if hasattr(self, "_metadata_request"):
            twin._metadata_request = copy.deepcopy(self._metadata_request)
        return twin
