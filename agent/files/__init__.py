"""Readers for files as people save and download them."""
