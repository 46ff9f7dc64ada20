"""One module for each command. Its `STUDY` gives its parts and its options."""
