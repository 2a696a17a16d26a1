"""A whole automatic model: its fit, its calibrated predictions and its account of itself."""
