"""A GPU's whole verdict in under eight minutes: its answers, its speed, and its share of peak.

It runs from a checkout, with nothing to install or download. Each step writes its result to a
folder as it ends, and a step that fails does not stop the rest. The exit status is 0 if every step
passed, 1 if one failed or timed out, and 3 if none did but something was skipped.
"""

import argparse
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from profiling.gpu.verdict import default_fit, machine, paper, sanitizer, tests, throughput
from profiling.gpu.verdict.folder import Folder
from profiling.gpu.verdict.jobs import Phase
from profiling.gpu.verdict.schedule import USUAL_SECONDS, Schedule
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import Finding, Outcomes, Step, skipped

# The most valuable come first, since the last are the ones that a slow machine has no time for.
STEPS: dict[str, Callable[[Settings], Step]] = {
    "self-test": machine.self_test_step,
    "kernels": tests.kernels_step,
    "fits": tests.fits_step,
    "sanitizer": sanitizer.step,
    "paper": paper.kin40k_step,
    "ncu": throughput.step,
    "default-fit": default_fit.medium_step,
    "default-fit-large": default_fit.large_step,
    "paper-synthetic": paper.synthetic_step,
}
_REHEARSAL_EPOCHS = 2
_REHEARSAL_SECONDS = 3600


def plan(settings: Settings, only: Sequence[str] | None) -> list[Step]:
    steps = [machine.step(settings)]
    for name, make_step in STEPS.items():
        if only is not None and name not in only:
            steps.append(skipped(name, "--only leaves it out"))
        elif name == "paper-synthetic" and settings.data is not None and only is None:
            continue  # These sets make up for a missing Kin40k.
        else:
            steps.append(make_step(settings))
    return steps


def run(steps: Sequence[Step], folder: Folder, settings: Settings, seconds: float) -> None:
    has_no_gpu = False

    def on_end(step: Step, outcomes: Outcomes, finding: Finding) -> None:
        nonlocal has_no_gpu
        has_no_gpu |= machine.has_no_gpu(outcomes)
        folder.add(step, outcomes, finding)

    schedule = Schedule(steps, on_end, seconds, settings.cores, settings.scratch)
    for phase in Phase:
        schedule.run(phase)
        if has_no_gpu:
            schedule.abandon("there is no GPU")


def _subject(settings: Settings) -> str:
    if settings.is_rehearsal:
        return "rehearsed on an emulator (no figure here is a GPU's)"
    return f"on the {settings.label(settings.device)}"


def _executable(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise argparse.ArgumentTypeError(f"{name} is not a program")
    return str(Path(path).absolute())  # Not resolved, which would leave a virtual environment.


def _data_folder(name: str) -> Path:
    if not Path(name, "kin40k.npz").is_file():
        raise argparse.ArgumentTypeError(f"{name} holds no kin40k.npz")
    return Path(name).absolute()


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m profiling.gpu.report", description=__doc__)
    add = parser.add_argument
    add(
        "--output",
        type=Path,
        default=Path("results/gpu-report"),
        metavar="DIR",
        help="default: %(default)s",
    )
    add("--out", type=Path, metavar="FILE", help="also write the Markdown report here")
    add(
        "--data", type=_data_folder, metavar="DIR", help="holds kin40k.npz (default: generate data)"
    )
    add("--only", nargs="+", choices=STEPS, metavar="STEP", help=f"of {', '.join(STEPS)}")
    add("--rehearse", action="store_true", help="on the emulated GPU, at small sizes")
    add("--device", choices=("cuda", "cpu"), default="cuda", help="cpu skips what needs a GPU")
    add("--rows", type=int, help="of every timed step (default: 16,000, 36,000 and 1,000,000)")
    add("--epochs", type=int, help=f"of the paper's experiment (default: {Settings.epochs})")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help=f"of the whole run; each step's limit is in proportion (default: {USUAL_SECONDS})",
    )
    add(
        "--peer-python",
        type=_executable,
        default=sys.executable,
        metavar="PYTHON",
        help="of an environment with GPyTorch, whose CUDA packages may conflict with ours",
    )
    options = parser.parse_args(argv)
    if options.epochs is None:
        options.epochs = _REHEARSAL_EPOCHS if options.rehearse else Settings.epochs
    if options.time_limit is None:
        options.time_limit = _REHEARSAL_SECONDS if options.rehearse else USUAL_SECONDS

    if options.rows is not None and options.rows < 10:
        parser.error("--rows must be at least 10")
    if options.epochs < 1:
        parser.error("--epochs must be at least 1")
    if not 0 < options.time_limit < float("inf"):
        parser.error("--time-limit must be a positive number")
    if options.rehearse and options.device == "cpu":
        parser.error("--rehearse emulates a GPU, so it cannot go with --device cpu")
    if options.output.exists() and not options.output.is_dir():
        parser.error("--output must be a folder")
    if sys.platform != "linux":
        parser.error("the report needs Linux")
    return options


def main(argv: Sequence[str] | None = None) -> int:
    options = _parse(argv)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        settings = Settings(
            scratch=Path(scratch),
            device=options.device,
            is_rehearsal=options.rehearse,
            rows=options.rows,
            epochs=options.epochs,
            data=options.data,
            peer_python=options.peer_python,
            cores=len(os.sched_getaffinity(0)),
        )
        steps = plan(settings, options.only)
        folder = Folder(options.output, _subject(settings), steps, options.out)
        print(f"# nugpr_numba {_subject(settings)}\n", flush=True)
        run(steps, folder, settings, options.time_limit)
    print(f"Written to {options.output}\n\n{folder.summary()}")
    return folder.exit_status


if __name__ == "__main__":
    # The jobs are in process groups of their own, so they must be killed on the way out.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    sys.exit(main())
