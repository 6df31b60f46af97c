# conda env create -f environment.yml && conda activate ldf_fem
name: ldf_fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler  # for the form compiler
  - h5py
  - imageio
  - imageio-ffmpeg
  - matplotlib-base>=3.9
  - numpy>=2
  - pillow
  - psutil
  - python-gmsh>=4.15
  - pyvista>=0.45
  - rich
  - scipy>=1.13
  - setuptools>=77
  - threadpoolctl
  - vtk
  - pip
  - pip:
      - --editable .
