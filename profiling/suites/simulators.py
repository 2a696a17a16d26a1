"""Noiseless test functions of computer experiments, on Latin hypercubes.

The formulas and ranges of the first six are the standard ones, as Surjanovic and Bingham's Virtual
Library of Simulation Experiments lists them. The last two are ours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import qmc

from profiling.tables.sets import Rows, Table

_TEST_RUNS = 1000
_MATERIALS = np.array(["steel", "brass", "oak", "glass"])


def borehole(X: np.ndarray, is_cheap: bool = False) -> np.ndarray:
    """The cheap form is that of Xiong, Qian and Wu (2013)."""
    factor, least = (5.0, 1.5) if is_cheap else (2 * np.pi, 1.0)
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = X.T
    log_ratio = np.log(reach / well)
    through_well = 2 * length * upper_flow / (log_ratio * well**2 * conductivity)
    resistance = log_ratio * (least + through_well + upper_flow / lower_flow)
    return factor * upper_flow * (upper_head - lower_head) / resistance


def piston(X: np.ndarray) -> np.ndarray:
    mass, area, volume, spring, pressure, ambient, gas = X.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


def wing_weight(X: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def otl_circuit(X: np.ndarray) -> np.ndarray:
    base1, base2, feedback, collector1, collector2, gain = X.T
    bias, drive = 12 * base2 / (base1 + base2), gain * (collector2 + 9)
    voltage = (bias + 0.74) * drive + 11.35 * feedback + 0.74 * feedback * drive / collector1
    return voltage / (drive + feedback)


def ishigami(X: np.ndarray) -> np.ndarray:
    a, b, c = X.T
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def goldstein_price(X: np.ndarray) -> np.ndarray:
    a, b = X.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def step(X: np.ndarray) -> np.ndarray:
    a, b, c = X.T
    return np.sin(3 * a) + b * c + (a + b / 2 > 0.8)


def category(X: np.ndarray) -> np.ndarray:
    """The last column is the number of a material, which shifts and stretches the response."""
    a, b, material = X[:, 0], X[:, 1], X[:, 2].astype(int)
    stretch, shift = np.array([[1.0, 0.4, 1.6, 0.8], [0.0, 1.0, -0.5, 0.3]])[:, material]
    return stretch * np.sin(4 * a) + b**2 + shift


@dataclass(frozen=True)
class Simulator:
    function: Callable[[np.ndarray], np.ndarray]
    lows: tuple[float, ...]
    highs: tuple[float, ...]

    def design(self, count: int, seed: int) -> np.ndarray:
        unit = qmc.LatinHypercube(len(self.lows), seed=seed).random(count)
        return qmc.scale(unit, self.lows, self.highs)

    def _runs(self, count: int, seed: int) -> Rows:
        X = self.design(count, seed)
        frame = pd.DataFrame(X).add_prefix("x")
        if self.function is category:
            frame["x2"] = _MATERIALS[X[:, 2].astype(int)]
        return Rows(frame, self.function(X), np.ones(count))

    def table(self, runs_a_column: int, seed: int) -> Table:
        train = self._runs(runs_a_column * len(self.lows), seed)
        return Table("real", train, self._runs(_TEST_RUNS, 1000))


SIMULATORS = {
    "borehole": Simulator(
        borehole,
        (0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855),
        (0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045),
    ),
    "piston": Simulator(
        piston,
        (30, 0.005, 0.002, 1000, 90_000, 290, 340),
        (60, 0.020, 0.010, 5000, 110_000, 296, 360),
    ),
    "wing-weight": Simulator(
        wing_weight,
        (150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025),
        (200, 300, 10, 10, 45, 1.0, 0.18, 6.0, 2500, 0.08),
    ),
    "otl-circuit": Simulator(
        otl_circuit, (50, 25, 0.5, 1.2, 0.25, 50), (150, 70, 3, 2.5, 1.2, 300)
    ),
    "ishigami": Simulator(ishigami, (-np.pi,) * 3, (np.pi,) * 3),
    "goldstein-price": Simulator(goldstein_price, (-2, -2), (2, 2)),
    "step": Simulator(step, (0, 0, 0), (1, 1, 1)),
    "category": Simulator(category, (0, 0, 0), (1, 1, len(_MATERIALS))),
}


def two_fidelities(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 80 cheap runs of the borehole and 10 dear ones, each on a design of its own."""
    cheap, dear = (SIMULATORS["borehole"].design(*each) for each in ((80, seed), (10, seed + 50)))
    y = np.full((90, 2), np.nan)
    y[:80, 0], y[80:, 1] = borehole(cheap, is_cheap=True), borehole(dear)
    return np.vstack([cheap, dear]), y
