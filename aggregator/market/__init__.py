"""The local flexibility markets: clearing, the auction, the bilateral way, and a cap's tender."""
