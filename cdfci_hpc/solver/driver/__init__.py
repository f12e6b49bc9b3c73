"""The default method, `sweep`: the selected-CI loop, and the search over symmetry sectors."""
