"""Z-Wave, through the Z-Wave JS server."""
