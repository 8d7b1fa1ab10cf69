"""Models with groups, as loops over their members. Code grows with the equations, and not with the members."""
