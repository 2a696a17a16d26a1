"""Redraw the pictures of `nugpr_numba.plotting` in docs/images, from the paper's 1-D set."""

import argparse
import io
from pathlib import Path

from matplotlib.axes import Axes
from PIL import Image

from nugpr_numba import NuGPR, plotting
from nugpr_numba.datasets import make_1d


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.draw_docs", description=__doc__)
    default = Path(__file__).resolve().parent.parent / "docs" / "images"
    parser.add_argument("--out", type=Path, default=default, help="default: docs/images")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)

    data = make_1d()
    model = NuGPR().fit(data.X, data.y)
    paper = NuGPR.paper().fit(
        data.X, data.y, clusters=data.clusters, representatives=data.representatives
    )
    _save(plotting.plot_prediction(model, data.X_test, data.y_test), folder / "prediction.png")
    _save(plotting.plot_calibration(model, data.X_test, data.y_test), folder / "calibration.png")
    _save(plotting.plot_covariance(paper), folder / "covariance.png")
    _save(plotting.plot_history(paper), folder / "history.png")


def _save(ax: Axes, path: Path) -> None:
    drawn = io.BytesIO()
    ax.get_figure(root=True).savefig(drawn, dpi=100)  # type: ignore[union-attr]
    # A palette takes a third of the bytes, and every version stays in the history for good.
    Image.open(drawn).convert("RGB").quantize(256).save(path, optimize=True)
    print(path)


if __name__ == "__main__":
    main()
