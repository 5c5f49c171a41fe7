"""The penalised, constrained linear solve behind each update of the coefficients."""
