"""Admissible fields near discrete ones: fields in, fields out. Knows no equation."""
