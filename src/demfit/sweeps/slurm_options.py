"""What Slurm is asked for, and the environment in which the spec wins.

By the manuals of sbatch and srun, an option on the command line wins over an environment variable, and that wins over
an #SBATCH line, which is where submitit puts all options. A job also inherits the environment of whoever submits it,
and its srun reads every SLURM_* variable there as an option.
"""

import os
import warnings

from demfit.support.errors import DemfitWarning
from demfit.sweeps.spec import Slurm

_MEMORY = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")  # sbatch takes only one of them.
_REQUEUE = ("SBATCH_REQUEUE", "SBATCH_NO_REQUEUE")
_CLUSTERS = ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")
_VARIABLES = {
    "array": ("SBATCH_ARRAY_INX",),
    "clusters": _CLUSTERS,
    "hint": ("SBATCH_HINT", "SLURM_HINT"),
    "mem": _MEMORY,
    "mem_per_cpu": _MEMORY,
    "mem_per_gpu": _MEMORY,
    "no_requeue": _REQUEUE,
    "requeue": _REQUEUE,
    "switches": ("SBATCH_REQ_SWITCH", "SBATCH_WAIT4SWITCH"),
    "time": ("SBATCH_TIMELIMIT",),
    "verbose": ("SBATCH_DEBUG",),
}
"""Those that overrule an option, unless that is just SBATCH_ and the option's name."""

_ALWAYS_OURS = ("array", "error", "job_name", "open_mode", "output", "requeue", "signal", "time", "wait")
_OF_A_JOB = ("SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_")
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_UMASK", "SLURM_HINT")
_COPIES = ("ntasks", "ntasks_per_node", "nodes")


def _spec_options(slurm: Slurm) -> dict[str, str | int]:
    """submitit spells its own options with underscores, and only the same spelling replaces one."""
    options = {name.lstrip("-").replace("-", "_"): value for name, value in slurm.sbatch.items()}
    if "cluster" in options:  # sbatch takes either.
        options["clusters"] = options.pop("cluster")
    return options


def sbatch_options(slurm: Slurm) -> dict[str, str | int]:
    """The further options as submitit takes them: True is a bare flag, and False leaves it out."""
    options = _spec_options(slurm)
    if not options.get("no_requeue"):
        options.setdefault("requeue", True)  # Some clusters allow it only on request.
    if not any(name in options for name in _COPIES):
        options["ntasks"] = 1
    # As an option, since the job itself must talk to the one cluster that it runs on.
    if clusters := next(filter(None, map(os.environ.get, _CLUSTERS)), None):
        options.setdefault("clusters", clusters)
    return {name: value for name, value in options.items() if value is not False}


def srun_options(slurm: Slurm) -> list[str]:
    """One copy of the job, with its CPUs and with what `setup` has set. It warns if the spec asks for more copies."""
    options = _spec_options(slurm)
    if many := [f"{name.replace('_', '-')} = {options[name]}" for name in _COPIES if str(options.get(name, 1)) != "1"]:
        message = (
            f"[slurm.sbatch] has {', '.join(many)}, but a job runs as one task, and the rest stays idle. "
            "For more workers, raise cpus or jobs."
        )
        warnings.warn(message, DemfitWarning, stacklevel=1)
    cpus = options.get("cpus_per_task", slurm.cpus)  # In Slurm 22.05, srun does not inherit it from sbatch.
    return ["--ntasks=1", "--nodes=1", f"--cpus-per-task={cpus}", "--export=ALL"]


def variables_to_unset(slurm: Slurm) -> list[str]:
    """Those that would overrule the spec, and those of a job that the sweep is started from."""
    keys = {"partition": slurm.partition, "account": slurm.account, "mem": slurm.memory_gb}
    given = [*_ALWAYS_OURS, "clusters", *_spec_options(slurm), *(name for name in keys if keys[name] is not None)]
    overruling = [variable for name in given for variable in _VARIABLES.get(name, (f"SBATCH_{name.upper()}",))]
    return overruling + [name for name in os.environ if name.startswith(_OF_A_JOB) and name not in _OF_THE_SITE]
