"""Known fates, nests, and animals that are found dead."""
