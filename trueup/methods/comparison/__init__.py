"""Several instruments against one reference that has error of its own.

Giménez and Bolfarine's model: instrument k reads y_k = α_k + β_k z + ε_k, and the reference reads
x = z + u. In every array over all the instruments, the reference comes first.
"""
