"""The version, in a module that any other may import."""

VERSION = "0.1.0"
