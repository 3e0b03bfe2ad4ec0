"""Commands for whoever connects a home."""
