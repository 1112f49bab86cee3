"""Ways to speed up an iteration, which any method may use: Anderson, L-BFGS, adaptive penalty."""
