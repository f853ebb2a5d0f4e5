"""Readers for case files, machine data, coordinates and candidate links. Internal."""
