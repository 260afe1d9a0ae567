"""Exports that are not one table under a header. Each is recognised by its content, and turned into such tables."""
