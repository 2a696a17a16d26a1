"""The order of the default trainer's stages.

Cheap stages on small samples find the lengthscales and the family, so that the costly last stages
start close to their optimum. A stage that has nothing to do for the data at hand does nothing.
"""

from nugpr_numba.gp.clusters.grouping import Clusters
from nugpr_numba.gp.training import stages
from nugpr_numba.gp.training.history import Optimum
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.search import Search

SCHEDULE = (
    stages.survey,  # Fit the kernel on a sample of the rows.
    stages.restart,  # Try shorter lengthscales, if signal seems to have been taken for noise.
    stages.widen,  # Fit it on rows from all over, if noise hides the function from any one cluster.
    stages.compare_families,  # Try smoother and rougher kernels, if the user named none.
    stages.refit,  # Fit the best kernel on a larger sample, with a truer likelihood.
    stages.finish_exactly,  # Finish on the exact likelihood, if there are few enough rows.
    stages.finish_widely,  # Or on that of a random sample, if the function is simple and faint.
    stages.hand_to_optimiser,  # Run the user's own optimiser and random starts, if there are any.
)


def run_schedule(job: Job, start: Optimum) -> tuple[Optimum, Clusters]:
    search = Search(job, start)
    for stage in SCHEDULE[-1:] if stages.goes_straight_to_optimiser(job) else SCHEDULE:
        stage(search)
    return search.best, search.given_clusters or job.clusters(search.best)
