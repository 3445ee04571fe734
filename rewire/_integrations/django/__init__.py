"""Django: URL patterns, settings, templates, forms and models."""
