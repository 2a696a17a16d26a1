"""The ``@cuda.jit`` kernels. Each is compiled on first use, and then cached on disk.

None uses an atomic, so results repeat exactly from run to run. Indices are cast to ``uint32``,
which spares the code that Numba adds to wrap negative ones around.
"""
