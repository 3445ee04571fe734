"""Follows edits of Django's URL patterns, settings, templates, forms and models."""
