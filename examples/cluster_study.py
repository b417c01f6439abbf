"""One Monte Carlo script for a laptop, a GPU node or a Slurm job.

    python cluster_study.py --checkpoint study.npz
    srun --nodes=4 --ntasks-per-node=1 python cluster_study.py --checkpoint study.npz

On GPU nodes add --gpus-per-node, and start one task per node or one per GPU.

Without a scheduler, start it once on each machine with COORDINATOR=host:port (the first machine),
PROCESSES=their number, and PROCESS=0, 1, ... in the environment.
"""

import argparse
import os

import jax

parser = argparse.ArgumentParser()
parser.add_argument("--markets", type=int, default=500)
parser.add_argument("--replications", type=int, default=100)
parser.add_argument("--checkpoint")
options = parser.parse_args()

# JAX must know its devices and its peers before it computes anything.
if "JAX_NUM_CPU_DEVICES" not in os.environ:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax.config.update("jax_num_cpu_devices", cores)
if address := os.environ.get("COORDINATOR"):
    jax.distributed.initialize(
        address,
        int(os.environ["PROCESSES"]),
        int(os.environ["PROCESS"]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
elif (tasks := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
    # Under Slurm, JAX gives the k-th task of a node its k-th GPU and no other. A task that is alone
    # on its node, or has one GPU bound to it, should take what it sees. An empty list hides none.
    gpus = [gpu for gpu in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if gpu]
    takes_all = tasks == int(os.environ["SLURM_STEP_NUM_NODES"]) or len(gpus) == 1
    jax.distributed.initialize(
        local_device_ids=list(range(len(gpus))) if takes_all else None,
        cluster_detection_method="slurm",
    )

import diffgames as dg  # noqa: E402

design = dg.designs.two_player_entry()
study = dg.monte_carlo(
    design,
    design.estimator,
    n_markets=options.markets,
    replications=options.replications,
    key=jax.random.key(0),
    checkpoint=options.checkpoint,
)
if jax.process_index() == 0:
    print(study)
