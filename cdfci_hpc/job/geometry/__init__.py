"""Geometries as chemists write them. Numbers are only ever read as numbers."""
