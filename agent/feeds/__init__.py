"""Prices and weather from public services."""
