"""The three suites that a change is judged on, run on this checkout and on another beside it."""
