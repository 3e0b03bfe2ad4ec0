"""Relief for a full cable or transformer: what a group of homes can sell, and how it is delivered."""
