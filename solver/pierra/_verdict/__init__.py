"""The tests of optimality and infeasibility on the original sets. No method's code runs here."""
