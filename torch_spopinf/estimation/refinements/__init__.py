"""What follows a maximum. Each sees only an `Objective` and its linear system, so it serves every likelihood."""
