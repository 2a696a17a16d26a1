"""The ``nugpr`` command: fit a table in a file, predict for another, and evaluate the result.

``main`` and ``arguments`` import nothing heavy, so that help and usage errors come at once.
"""
