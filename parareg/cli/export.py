"""Write a result's map as the files of ANTs, ITK, FSL, FreeSurfer or fMRIPrep.

ants          PREFIX0GenericAffine.mat, PREFIX1Warp.nii.gz and PREFIX1InverseWarp.nii.gz
itk           PREFIXComposite.h5 and PREFIXInverseComposite.h5
fsl           PREFIXaffine.mat, PREFIXwarp.nii.gz and PREFIXinverse_warp.nii.gz
freesurfer    PREFIXaffine.lta, which holds only the linear stage
bids          ITK's two files under fMRIPrep's names, in the folder PREFIX
log-jacobian  PREFIXlog_jacobian.nii.gz and PREFIXdeformable_log_jacobian.nii.gz, for morphometry
"""

import argparse

from parareg.cli.output import show
from parareg.spectral.ranks import Comm
from parareg.workflows.export import TOOLS, export

EXAMPLES = """\
examples:
  parareg export out --to ants -o subject_to_template_
  parareg export out --to bids -o derivatives/parareg --subject 01 --space MNI152NLin2009cAsym
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("result", metavar="DIR", help="the folder that register wrote")
    add("--to", metavar="|".join(TOOLS), required=True, help="the tool that is to read the files")
    add("-o", "--output", metavar="PREFIX", required=True, help="what the files' names begin with")
    for name in ("subject", "session", "space"):
        add(f"--{name}", metavar="LABEL", help=f"for bids, the {name}; by default from the names")
    add("--overwrite", action="store_true", help="replace files that parareg did not write")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Export, and return the exit code."""
    keywords = {name: value for name, value in vars(args).items() if name != "command"}
    paths = export(comm=comm, **keywords)
    if comm.rank == 0:
        show(*(f"Wrote {path}" for path in paths))
        if args.to == "freesurfer":
            show("It holds only the linear stage. For the deformation too, use --to itk or fsl.")
    return 0
