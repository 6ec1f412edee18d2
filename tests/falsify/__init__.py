"""A seeded attack on every guaranteed bound. See docs/falsification.md."""
