"""Methods that solve a small QP over linear constraints in each round: SHQP and QPDAS."""
