"""What the pool has been tested for, whether it is still that pool, and the bid that follows from it."""
