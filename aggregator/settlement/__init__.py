"""Checks the homes' reports, and pays the members for them."""
