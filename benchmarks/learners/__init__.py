"""The default learner against tuned rivals: `python -m benchmarks.learners`."""
