"""Plumbing that a box and the cooperative's side both use. It knows nothing of homes."""
