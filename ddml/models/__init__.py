"""The public classes, a folder for each family. Each reads its arguments, and joins parts into a description."""
