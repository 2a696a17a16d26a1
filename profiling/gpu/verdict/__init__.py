"""The parts of ``python -m profiling.gpu.report``.

The process that runs the report never loads CUDA or the package, so no fault of theirs can end it.

settings, steps     what was asked for, and what a step and its finding are
jobs, schedule      processes under time limits, and the order in which they run
records, folder     what a process hands back, and the files of the result

The steps are machine, tests, sanitizer, paper, throughput and default_fit. Their processes run
probe, pytest_plugin, small_fit, problems and emulated, and the workloads of `profiling.gpu`.
"""
