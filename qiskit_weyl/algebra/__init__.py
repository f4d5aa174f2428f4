"""Weyl operators, product bases, transfer matrices and their norms, in any dimension.

A *letter* is the index of a one-site basis operator: ``a * d + b`` for W(a, b) = Z^a X^b. For
qubits the Hermitian Paulis stand in, so the letters 0 to 3 are I, X, Z, Y and the product of two
is their XOR. A string of letters is indexed in Qiskit's order: site 0 is the least significant
digit (base d²), and the rightmost character of a label.
"""
