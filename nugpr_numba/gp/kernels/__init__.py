"""What a kernel is: its formulas, its flat form, and the way to and from scikit-learn."""
