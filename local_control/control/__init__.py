"""This second's work: what to hold at the grid meter, and the device commands that hold it."""
