"""Giving live functions their new code."""
