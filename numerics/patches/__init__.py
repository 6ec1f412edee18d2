"""Small problems on vertex patches, for any element. Knows no equation.

A cell's matrix is Σ_k w_k R_k, with reference tensors R_k from Basix and weights w_k from the
cell's geometry and coefficients. Coefficients are arrays, in each cell's own reference basis.
"""
