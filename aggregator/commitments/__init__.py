"""The one book of what the pool has sold. Every bid and order goes through it."""
