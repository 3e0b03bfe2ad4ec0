"""The P1 port of Dutch and Belgian smart meters."""
