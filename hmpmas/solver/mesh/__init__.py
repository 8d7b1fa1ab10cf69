"""How far a solution on a grid is from the true one, and the grid that would be nearer."""
