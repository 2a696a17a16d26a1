"""Lets pickle find the classes that earlier releases kept in modules that are gone."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace

_PACKAGE = "nugpr_numba"
# For each old module, the classes that live on, and where
_MOVED = {
    "estimator": {"NuGPR": "estimators.nugpr"},
    "posterior.interface": {"Refinement": "gp.posterior.interface"},
    "training.likelihood": {"LogLikelihood": "gp.likelihood.marginal"},
}
# A pickle of 0.1.0 also holds these inner classes. They are read as bags of fields.
_REMOVED = {
    "clustering": ["Partition"],
    "geometry": ["Extent"],
    "kernels.flat": ["FlatKernel"],
    "model": ["Model"],
    "observations": ["Observations"],
    "posterior.build": ["Conditioned"],
    "posterior.exact": ["DensePosterior", "IterativePosterior"],
    "posterior.landmarks": ["Landmarks"],
    "posterior.local": ["LocalPosterior"],
    "posterior.system": ["System"],
    "settings": ["Settings"],
    "table": ["Table"],
    "training.grouping": ["Clusters"],
}


def _old_class(path: str, name: str) -> type:
    if name in _MOVED.get(path, {}):
        return getattr(import_module(f"{_PACKAGE}.{_MOVED[path][name]}"), name)
    if name in _REMOVED.get(path, ()):
        return SimpleNamespace
    raise AttributeError(f"module '{_PACKAGE}.{path}' has no attribute {name!r}")


def register() -> None:
    """Put an empty module at each old path. It imports a class only when it is asked for one."""
    paths = {*_MOVED, *_REMOVED}
    parents = {path.partition(".")[0] for path in paths}
    for path in paths | parents:
        module = sys.modules[f"{_PACKAGE}.{path}"] = ModuleType(f"{_PACKAGE}.{path}")
        vars(module)["__getattr__"] = partial(_old_class, path)
