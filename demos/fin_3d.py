"""Find a hidden defect in the classical thermal fin, in 3D, from temperatures on its surface.

    mpirun -n 2 python demos/fin_3d.py

The run is stored as it goes: the same command resumes it, and more --draws extend it.
"""

from common import whole_number
from fin_job import classical_posterior, fin_parser, invert, mesh_comm

if __name__ == "__main__":
    flags = fin_parser(__doc__, "fin_3d", draws=1000)
    flags.add_argument("--resolution", type=whole_number, default=1, help="cells across a subfin")
    args = flags.parse_args()
    posterior, truth = classical_posterior(mesh_comm(args), args.resolution, dim=3)
    invert(posterior, args, f"resolution{args.resolution}", truth)
