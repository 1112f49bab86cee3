"""Linear algebra that knows nothing of sets: factorisations, conjugate gradients, a small QP."""
