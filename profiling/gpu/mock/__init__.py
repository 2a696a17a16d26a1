"""A CUDA device that computes nothing and records everything, under the real CuPy and numba-cuda.

tables   puts Python functions in the place of the driver's and the libraries' C functions
ledger   what has been asked of the device
driver   the driver and the runtime: memory, copies, streams and launches
algebra  cuBLAS and cuSOLVER, which check their arguments and count their arithmetic
process  starts a process that has the device, and watches our own code in it
replay   gives a fit the values that its control flow needs, from a run on the CPU
"""
