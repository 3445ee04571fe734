"""Attributes that an edit gives to instances that already exist."""
