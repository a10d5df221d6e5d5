"""Models of animals that move between states."""
