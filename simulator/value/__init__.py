"""`osb value`: what a home's flexibility is worth, from its meter file."""
