"""What every other layer stands on: problems, results, the solver protocol, its containers."""
