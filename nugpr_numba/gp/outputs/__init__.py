"""Several outputs that do not share one kernel, and whose y may have gaps."""

from nugpr_numba.gp.model import Model
from nugpr_numba.gp.outputs.correlated import CorrelatedModel
from nugpr_numba.gp.outputs.separate import SeparateModel

AnyModel = Model | SeparateModel | CorrelatedModel
