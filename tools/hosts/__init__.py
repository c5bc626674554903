"""The checks of tools/hosts-check, which makes the hosts that they run on."""

import mpi4py

mpi4py.rc.initialize = False  # nibabel imports h5py, which would start MPI outside the hosts
