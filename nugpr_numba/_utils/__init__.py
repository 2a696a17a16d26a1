"""Helpers for any long computation: memory limits, chunks and the progress bar."""
