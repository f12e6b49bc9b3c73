"""One calculation in its folder, for `run` and for each point of a scan."""
