"""Gets each report into the aggregator's books, whatever is lost on the way."""
