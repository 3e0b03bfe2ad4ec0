"""The cooperative's side. None of it is loaded on a box."""
