"""The leakage of auxiliary qubits, where every run that shows it was rejected.

The kept shots have no trace of it, but the kept fraction gives its mean rate.
"""

import numpy as np
from scipy.optimize import brentq

from demfit.circuits.channels import six_digits
from demfit.lab.calibration.device_file import FittedParameter, Status, chain_places
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.noise.chain_moments import REJECTED, ChainMoments
from demfit.noise.chains import Chains, Role

_USUAL_SEEPAGE = 0.1  # Per cycle, for a device whose data qubits show no leakage either.
_FASTEST_LEAK = 0.5


def auxiliary_leakage(fit: DeviceFit, reject: str) -> list[FittedParameter]:
    """`leak_auxiliary` from the experiment that lost most runs, and `seep_auxiliary` as on the data qubits."""
    known = [experiment for experiment in fit.model.experiments if (experiment.source.kept_fraction or 1) < 1]
    if not known:
        return []
    experiment = min(known, key=lambda experiment: experiment.source.kept_fraction or 1)
    kept = experiment.source.kept_fraction or 1
    seep = _USUAL_SEEPAGE
    if fit.parts.data_leaks:
        seep = float(np.mean(fit.values[fit.model.places(Role.SEEP, auxiliary=False)]))

    chains = Chains.of(experiment.faults)
    empty_set = {chain: np.array([0]) for chain in range(len(chains))}
    moments = ChainMoments.of(chains, np.full((1, 1), -1), empty_set, chains.rejects(reject).tolist())
    fitted = {parameter: fit.values[place] for parameter, place in chain_places(fit).items()}
    values = np.append([fitted.get(parameter, 0.0) for parameter in chains.parameters], REJECTED)

    auxiliary = chains.rates[np.flatnonzero(chains.auxiliary)]

    def log_kept(leak: float, seepage: float) -> float:
        values[auxiliary[:, 1]] = leak
        values[auxiliary[:, 2]] = seepage
        return float(moments.logs(values).sum())

    from_data = log_kept(0.0, seep)
    if not log_kept(_FASTEST_LEAK, seep) < np.log(kept) < from_data:
        return []
    leak = brentq(lambda leak: log_kept(leak, seep) - np.log(kept), 0.0, _FASTEST_LEAK)
    # The errors of ln(kept): its own, that of the data qubits' part, and that of the assumed seepage.
    errors = [np.sqrt((1 - kept) / experiment.statistics.shots), log_kept(leak, seep / 2) - np.log(kept)]
    data_leaks = fit.model.places(Role.LEAK, auxiliary=False)
    if from_data < 0:
        errors.append(from_data * fit.errors(fit.model.selection(data_leaks)).of_mean() / fit.values[data_leaks].mean())
    stderr = leak * np.linalg.norm(errors) / (from_data - np.log(kept))
    return [
        FittedParameter("leak_auxiliary", six_digits(leak), float(stderr), Status.SHARED),
        FittedParameter("seep_auxiliary", six_digits(seep), seep / 2, Status.NOT_MEASURED),
    ]
