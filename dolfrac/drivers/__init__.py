"""What is done with an operator: solves, eigenpairs, and matrices for PETSc."""
