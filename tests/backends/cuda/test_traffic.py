"""What a fit asks of the device, for each epoch or evaluation, and the ranges that Nsight sees."""

# ruff: noqa: E402
import math
from contextlib import nullcontext

import pytest

from nugpr_numba import NuGPR
from tests.backends.cuda.requirements import require_toolchain

require_toolchain()

from nugpr_numba.backends.cuda import backend as backend_module
from tests.backends.cuda.figures import record
from tests.backends.cuda.harness.gpu import EmulatedGpu

pytestmark = pytest.mark.filterwarnings("ignore::nugpr_numba.errors.NuGPRWarning")  # Short fits.

ROWS = 200  # Enough that any vector over the rows is a bulk transfer.


@pytest.fixture(scope="module")
def paper():
    model = NuGPR.paper(max_iter=2)
    with EmulatedGpu().plugged_in() as gpu:
        ranges = record(model, ROWS)
    return ranges, [entry["cg_iterations"] for entry in model.history_], gpu.backend.check_interval


def test_an_epoch_of_algorithm1_moves_only_scalars(paper):
    ranges, iterations, _ = paper
    for epoch, counts in zip(ranges.named("epoch"), iterations, strict=True):
        assert epoch.used["bulk_transfers"] == 0
        assert epoch.used["uploads"] <= 3 * len(counts)
        # Outside CG: the status of the factorisation, and each loss.
        in_cg = sum(solve.used["stalls"] for solve in epoch.named("solve"))
        assert epoch.used["stalls"] - in_cg <= 1 + len(counts)


def test_cg_looks_at_its_residual_only_every_few_steps(paper):
    ranges, iterations, interval = paper
    assert interval > 1
    for epoch, counts in zip(ranges.named("epoch"), iterations, strict=True):
        for solve, count in zip(epoch.named("solve"), counts, strict=True):
            looks = math.ceil(count / interval)
            assert solve.used["stalls"] <= 1 + looks
            # A step is two products with two launches each, and two dot products.
            assert 0 < solve.used["launches"] <= 6 * (1 + looks * interval)
            assert solve.used["calls"] <= 80 * (1 + looks * interval)


def test_an_evaluation_of_the_closed_form_moves_only_scalars(gpu):
    evaluations = list(record(NuGPR("rbf", max_iter=9), ROWS).evaluations())
    assert len(evaluations) > 3
    for used in evaluations:
        assert used["bulk_transfers"] == 0
        assert used["stalls"] <= 3 and used["uploads"] <= 6
        assert 0 < used["launches"] <= 8 and used["calls"] <= 200


def test_nsight_sees_each_part_of_a_fit(paper):
    ranges, iterations, _ = paper
    assert ranges.named("condition") and ranges.named("predict")
    for epoch, counts in zip(ranges.named("epoch"), iterations, strict=True):
        factorisation, base, *perturbations = epoch.children
        assert (factorisation.label, base.label) == ("factorise", "solve")
        assert len(perturbations) == len(counts) - 1
        assert len({each.label for each in perturbations}) == 3
        assert all(each.label.startswith("perturb ") for each in perturbations)


def test_a_range_does_nothing_without_nvtx(gpu, monkeypatch):
    monkeypatch.setattr(backend_module, "nvtx", None)
    assert type(gpu.backend.annotate("epoch")) is nullcontext
