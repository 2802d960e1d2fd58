"""``FractionalSolver``: Newton's method for equations that contain ``A(u)``."""
