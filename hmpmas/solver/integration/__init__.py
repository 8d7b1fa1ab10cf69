"""Steps in time: the two Runge-Kutta methods with their exact adjoints, and plain runs."""
