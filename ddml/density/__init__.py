"""Studies of density dependence that build on fits: Barker's regression, and the power of a planned study."""
