"""Tools that know nothing of meshes: errors, checks, MPI, and PETSc and SLEPc on arrays."""
