"""Checks, timings and Nsight profiles of the CUDA backend."""
