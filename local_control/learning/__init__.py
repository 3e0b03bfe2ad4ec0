"""Models of the home, learned from its own history."""
