"""A whole GP model, which is trained, solved, and then answers in the user's units."""
