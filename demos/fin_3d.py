"""Find a hidden defect in the classical thermal fin, in 3D, from temperatures on its surface.

    mpirun -n 2 python demos/fin_3d.py

The run is stored as it goes: the same command resumes it, and more --draws extend it.
"""

from common import whole_number
from fin_job import classical_posterior, fin_parser, heat_sink_posterior, invert, mesh_comm

if __name__ == "__main__":
    flags = fin_parser(__doc__, "fin_3d", draws=1000)
    flags.add_argument("--resolution", type=whole_number, default=1, help="cells across a subfin")
    flags.add_argument(
        "--si", action="store_true", help="aluminium in SI units, with h and the noise unknown too"
    )
    args = flags.parse_args()
    make = heat_sink_posterior if args.si else classical_posterior
    posterior, truth = make(mesh_comm(args), args.resolution, dim=3)
    invert(posterior, args, f"{'si-' * args.si}resolution{args.resolution}", truth)
