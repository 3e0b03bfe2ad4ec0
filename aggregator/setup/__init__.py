"""`osb server-setup`: makes a Debian machine the cooperative's server."""
