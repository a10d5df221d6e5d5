"""The ddml command."""
