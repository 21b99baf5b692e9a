"""Values derived from stored readings by a formula. They are computed on reading."""
