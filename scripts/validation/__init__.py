"""Long checks of what the solver reports, and of its tunables."""
