"""A GPU made of software: the backend's own code and its real PTX, run on the CPU.

gpu         puts the parts below together, and plays the driver under Numba's own dispatcher
ptx         translates PTX to C
executor    compiles that C with ``executor.h``, and runs a grid of threads
arrays      a device array, as strict as CuPy's
namespace   the ``cupy`` module, checked against the real one
solvers     streams, cuSOLVER and triangular solves
assembler   each CUDA kernel as it is launched
simulator   the backend on Numba's own simulator, for the bounds of each axis
"""
