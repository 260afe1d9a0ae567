"""Edits of an OpenDSS circuit, made in its elements. Its script is not run again."""
