"""Helpers with no finite element content: input checks, files, memory and tables."""
