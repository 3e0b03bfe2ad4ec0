"""What was offered, commanded, acknowledged and measured, for each home and slot.

Arrays in here are indexed by a home's number in the books, which never changes, and not by its place.
"""
