"""Selling to a grid operator: the aggregator's role (AGR) in UFTP 3.1, also known as Shapeshifter."""
