"""The warped GP, for long tables. It is trained on the likelihood of rows given their neighbours.

It learns a space in which the engine's GP is true, and the engine then solves it.
"""
