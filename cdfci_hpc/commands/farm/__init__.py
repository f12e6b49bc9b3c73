"""Hands out a scan's points to the ranks."""
