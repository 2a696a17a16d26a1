"""From a user's frame to numbers: the role and the encoding of each column."""
