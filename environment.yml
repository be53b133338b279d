# DOLFINx from conda-forge. Afterwards: pip install --no-deps .
name: dolfrac
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py
  - petsc4py
  - slepc4py
  - c-compiler
  - python-gmsh
  - h5py
  - matplotlib-base
  - meshio
  - numba
  - numpy>=2
  - psutil
  - pyamg
  - pyvista
  - rich
  - scipy
  - threadpoolctl
  - typer
  - pip
  - pip:
      - pythoncdt>=2
