"""Short runs on the emulated GPU. Run as a module, this prints the tables of docs/gpu.md."""

import numpy as np

from nugpr_numba import NuGPR
from nugpr_numba.datasets import make_1d
from profiling.harness.report import table
from tests.backends.cuda.harness.assembler import ARCHITECTURES, assemble, launched_kernels
from tests.backends.cuda.harness.gpu import EmulatedGpu
from tests.backends.cuda.harness.timeline import timeline

COUNTS = ("launches", "calls", "stalls", "uploads", "uploaded_bytes", "downloaded_bytes")


def record(model, rows):
    """The ranges of a fit on ten equal clusters of the paper's 1-D set, and of a prediction."""
    data = make_1d(rows)
    with timeline() as ranges:
        model.set_params(device="cuda").fit(data.X, data.y, data.clusters, data.representatives)
        model.predict(data.X_test, return_std=True)
    return ranges


def resources_table():
    lines = []
    for (name, precision), kernel in launched_kernels().items():
        reports = {each[:2]: assemble(kernel, each) for each in ARCHITECTURES}
        most = max(report.registers for report in reports.values())
        figures = reports[8, 6].registers, most, reports[8, 6].shared_bytes
        lines.append([f"`{name}`", precision, *(f"{figure:,}" for figure in figures)])
    return table(["kernel", "precision", "registers, sm_86", "most of any", "shared bytes"], lines)


def traffic_table(rows=1000):
    paper = NuGPR.paper(max_iter=10)
    with EmulatedGpu().plugged_in():
        epochs = [epoch.used for epoch in record(paper, rows).named("epoch")]
        evaluations = list(record(NuGPR("rbf"), rows).evaluations("given clusters"))
    lines = [
        [label, *(f"{np.median([used[name] for used in uses]):,.0f}" for name in COUNTS)]
        for label, uses in (("epoch of Algorithm 1", epochs), ("evaluation of L-BFGS", evaluations))
    ]
    solves = [entry["cg_iterations"] for entry in paper.history_]
    note = f"{np.median(list(map(len, solves))):g} solves an epoch, of "
    note += f"{np.mean(np.concatenate(solves)):.1f} iterations on average"
    return f"{table(['median', *COUNTS], lines)}\n\n{note}"


if __name__ == "__main__":
    print(resources_table(), traffic_table(), sep="\n\n")
