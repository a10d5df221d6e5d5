"""The captures and the size of a closed population."""
