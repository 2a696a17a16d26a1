"""What a fit is given: the training rows and the checked settings."""
