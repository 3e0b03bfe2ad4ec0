"""What the pool bids on a market: aFRR, or day-ahead energy, and how an auction weighs a bid."""
