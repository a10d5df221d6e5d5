"""From formulas and design data to real parameters."""
