"""Readers for files of prices and of measured series."""
