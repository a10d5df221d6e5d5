"""Models of marked animals alone, in forward and in reverse time."""
