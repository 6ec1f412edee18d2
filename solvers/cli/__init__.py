"""The command line: its options, what it prints, and how it ends."""
