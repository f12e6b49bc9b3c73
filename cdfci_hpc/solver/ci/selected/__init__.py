"""The space of selected determinants, and the selection that extends it."""
