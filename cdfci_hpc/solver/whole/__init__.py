"""A whole sector as dense matrices over strings: the second form of the support."""
