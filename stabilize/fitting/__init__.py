"""The statistics from a log of jobs to a model, a verdict and its uncertainty."""
