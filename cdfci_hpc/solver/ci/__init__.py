"""CI spaces, the wavefunctions on them, and the one eigensolver."""
