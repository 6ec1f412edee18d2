"""The methods for −div(K∇u) + d u = f."""
