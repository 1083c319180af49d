"""Prints the known answers in model/src/math/zcdp.rs. Needs dp-accounting."""

import math

import dp_accounting as dp
import numpy as np

ORDERS = list(1 + np.geomspace(1e-2, 1e3, 200_000))
# Each cost is spent in unequal parts, as a study spends it.
PARTS = [0.06, 0.05, 0.19, 0.3, 0.4]

for rho, delta in [(0.001, 1e-6), (0.0243, 1e-6), (0.186, 1e-6), (0.186, 1e-9), (1.05, 1e-5), (20.0, 1e-6)]:
    study = dp.ComposedDpEvent([dp.GaussianDpEvent(1 / math.sqrt(2 * rho * part)) for part in PARTS])
    accountants = [dp.rdp.RdpAccountant(ORDERS), dp.pld.PLDAccountant()]
    epsilons = [float(accountant.compose(study).get_epsilon(delta)) for accountant in accountants]
    print([rho, delta, *(round(epsilon, 6) for epsilon in epsilons)])
