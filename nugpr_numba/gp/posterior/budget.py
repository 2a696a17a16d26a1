"""What refinement may spend, how far it should go for that, and in which precision."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.gp.linalg.precision import float32_is_enough
from nugpr_numba.gp.posterior.refinement import DEAR_PRODUCTS, LOOSEST_SHARE, product_cost
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.settings import REFINEMENT_BUDGET, Settings
from nugpr_numba.parallel.executors import Executor

_FEWEST_PRODUCTS = 6  # Fewer products gain too little, unless the user has set the budget.
# A mean that is within this fraction of the predictive std of the exact one adds 0.1% to its error.
_NEGLIGIBLE = 0.05
_FLOAT32_ROWS = 10_000  # Below this, products are too quick for their precision to matter.


@dataclass(frozen=True)
class Budget:
    products: float  # How many it pays for
    products_on_cpus: float  # The same without a GPU's extra budget
    may_be_saved: bool = False  # Whether refinement is so dear that it must first show its worth

    @classmethod
    def of(cls, executor: Executor, rows: int, settings: Settings, dtype: type) -> "Budget":
        if settings.posterior != "auto":
            products = math.inf if settings.posterior == "exact" else 0.0
            return cls(products, products)
        budget, extra, fewest = settings.refinement_budget, 0.0, 2
        if budget is None:
            budget, fewest = REFINEMENT_BUDGET * executor.size, _FEWEST_PRODUCTS
            extra = executor.backend.extra_budget(dtype) * executor.size
        products, on_cpus = (budget + extra) / product_cost(rows), budget / product_cost(rows)
        # A trend's coefficients gain from refinement in a way that the probes do not show.
        is_ours = settings.refinement_budget is None and settings.trend is None
        may_be_saved = is_ours and products < DEAR_PRODUCTS
        return cls(products if products >= fewest else 0.0, on_cpus, may_be_saved)

    def tolerance(self, system: KernelSystem, predictive_variance: float) -> float:
        """The cheaper an iteration is beside the budget, the more digits are worth having.

        At its loosest, this adds 3% to the error of a prediction. A GPU's extra budget is spent on
        better predictions, and not on further digits that no prediction would show.
        """
        std = math.sqrt(predictive_variance)

        def worthwhile(products: float) -> float:
            fraction = min(max(50.0 / products**2, 5e-4), 0.06)
            of_prediction = min(max(10.0 * fraction, _NEGLIGIBLE), LOOSEST_SHARE) * std
            return min(fraction * math.sqrt(system.data.variance), of_prediction)

        on_cpus = worthwhile(self.products_on_cpus)
        return min(on_cpus, max(worthwhile(self.products), _NEGLIGIBLE * std))


def affords_refinement(executor: Executor, rows: int, settings: Settings) -> bool:
    """Whether so many rows are past ``dense_limit``, and the budget is sure to pay for refinement.

    A GPU can afford more if the products turn out to be safe in float32, which this cannot know.
    """
    return (
        rows > settings.dense_limit and Budget.of(executor, rows, settings, np.float64).products > 0
    )


def without_spare_digits(settings: Settings, rows: int) -> Settings:
    """Cap the default budget where more would only buy digits that no prediction shows."""
    enough = DEAR_PRODUCTS * product_cost(rows)
    is_capped = settings.refinement_budget is None and enough < REFINEMENT_BUDGET
    return replace(settings, refinement_budget=enough) if is_capped else settings


def wants_float32(rows: int, settings: Settings) -> bool:
    return settings.prefers_float32(rows > _FLOAT32_ROWS)


def product_dtype(system: KernelSystem, settings: Settings, eigenvalue: float) -> type:
    """Float32 serves if its round-off is small beside this eigenvalue of ``K + D``."""
    is_safe = float32_is_enough(system.data, system.kernel, eigenvalue, math.sqrt(len(system)))
    return np.float32 if wants_float32(len(system), settings) and is_safe else np.float64
