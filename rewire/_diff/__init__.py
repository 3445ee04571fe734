"""Comparing two sources. Pure: it gives a plan as data and touches no live object."""
