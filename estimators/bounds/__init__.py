"""The guaranteed bounds."""
