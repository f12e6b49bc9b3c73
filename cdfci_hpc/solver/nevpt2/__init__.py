"""Strongly contracted NEVPT2 on any list of determinants, with its density matrices."""
