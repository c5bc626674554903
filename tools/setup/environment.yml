# conda env create -f tools/setup/environment.yml
# For MPICH, write mpich in place of openmpi, twice.
name: parareg
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11,<3.13
  - c-compiler
  - openmpi
  - h5py=*=mpi_openmpi_*
  - mpi4py>=4.0
  - mpi4py-fft>=2.0.6,<2.1
  - pip
  - pip:
      - ../..[all]
