"""The automatic models beside their peers, on real tables: ``python -m profiling.tables``."""
