"""The algebra of a quadratic drift: monomial order, constraints and the trapping certificate."""
