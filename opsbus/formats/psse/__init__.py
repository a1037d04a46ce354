"""Readers of PSS/E's text files."""
