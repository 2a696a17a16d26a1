"""Error bars that are fitted to the rows held aside, and the distributions that they give."""
