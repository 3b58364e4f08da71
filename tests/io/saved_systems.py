"""The systems in the folder `saved`. Never write those files again: they show that old ones open.

`save_mat` of commit 55d375f wrote the files of version 1.
"""

import numpy as np
import scipy.sparse as sp

import control_delay_bt as cd

A0, A1 = np.array([[-3.0, 1 / 3], [0, -4]]), np.array([[0, 0.7], [np.pi, 0]])
NAMES = {"name": "Kühler", "inputs": ["valve", "Δp"], "outputs": "°C", "states": ["wall", "θ"]}


def dense():
    A, B = {0: A0, 0.1: A1, 2.5: -A1.T / 9}, {0: np.eye(2), 1 / 3: A1}
    return cd.DelayStateSpace(A, B, {0.2: [1, -2]}, {3: [0.5, 0]}, E=[[2, 1], [0, 3]], **NAMES)


def sparse():
    A, E = {0: sp.csc_array(A0), 1.5: sp.csc_array(A1)}, sp.csc_array(np.diag([2.0, 0]))
    return cd.DelayStateSpace(A, {0.25: [1, 2]}, [1, 0], E=E, name="rod")


#: The matrices of the file of version 2, which has the names above.
DISTRIBUTED = {
    "A": {0: A0, 0.1: A1, (0, 1): A1 / 7, (0.5, 2): lambda theta: np.exp(-theta) * A1.T / 5},
    "B": {0: np.eye(2), (0.25, 0.75): lambda theta: theta * A0},
    "C": {(0, 2): lambda theta: np.array([[1, (theta - 1) ** 2]])},
    "D": {3: np.array([[0.5, 0]]), (1, 4): np.array([[0, 0.25]])},
}
