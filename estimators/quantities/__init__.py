"""Values of quantities, and intervals that hold them. Nothing here knows an equation."""
