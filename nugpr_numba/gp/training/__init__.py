"""The default trainer, which runs L-BFGS in a few stages, and what any trainer records."""
