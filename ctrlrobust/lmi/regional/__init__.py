"""Regions of attraction of saturated loops, and the anti-windup gain that enlarges them."""
