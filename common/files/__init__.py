"""Readers for tables and meter exports, as people save and download them."""
