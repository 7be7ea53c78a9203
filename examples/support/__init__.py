"""What the examples share: a reader for TNTP files, and the --plot option."""
