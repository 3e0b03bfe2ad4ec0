"""The state folder, and all that keeps it whole."""
