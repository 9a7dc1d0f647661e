"""`monte_carlo`: any measurement of the user's, over any ensemble."""
