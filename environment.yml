# DOLFINx 0.11 and this package. In this folder, run: conda env create -f environment.yml
# For the complex build, change real_* to complex_* below.
name: basix-tn
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - libblas=*=*openblas
  - mpich
  - petsc4py
  - slepc4py
  - meshio>=5.3.5
  - numba>=0.60
  - numpy>=2.0
  - psutil>=5.9.4
  - pyamg>=5.2.1
  - pymetis>=2025.2.2
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - .
