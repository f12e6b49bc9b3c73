"""What is to be solved: the electrons, the sectors, their first determinants, and the goal."""
