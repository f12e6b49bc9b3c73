"""The independent run that has to agree before a strongly correlated one is `converged`."""
