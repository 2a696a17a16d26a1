"""A user's table on its way in: from a file to a frame, and from a frame to numbers."""
