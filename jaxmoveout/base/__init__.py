"""Errors, tables, printing and atomic files."""
