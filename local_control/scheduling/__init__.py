"""The cheapest plan, and when to make it."""
