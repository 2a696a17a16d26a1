"""What is learned about a table before the engine sees it: warps, mixing, a trend and a noise."""
