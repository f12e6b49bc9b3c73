"""The Epstein-Nesbet correction: its sampling, its extrapolation and its report."""
