"""Dissipation inequalities of uncertain plants: writing, solving and checking them. Internal."""
