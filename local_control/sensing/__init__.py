"""What is true now and what was: screened readings, their history, the clock, frequency and presence."""
