"""What objectives are made of: the candidates, the hooks, and the solvers that drive those hooks."""
