"""What is sold to the aggregator: the offer, the commands that call on it, and their settlement."""
