"""Calls for the type checker to judge. They are never run."""

from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
from distributed import Client

import control_delay_bt as cd


def right(plant: cd.DelayStateSpace, client: Client, pool: ThreadPoolExecutor) -> float:
    cd.DelayStateSpace({0: -2, 1.0: np.eye(1)}, [1], 1)
    cd.DelayStateSpace([(0, np.eye(1)), (1.5, [[1.0]])], [1], 1)
    cd.delayss([[plant, 0], [np.eye(1), ct.tf(1, [1, 1])]])
    cd.interconnect([plant, ct.summing_junction(["r", "-y"], "u")], inputs="r", outputs=["y"])
    cd.balred_delay(plant, np.int64(4), "minimax", omega_limits=np.array([0.0, 10.0]))
    cd.reduce_delay(plant, executor=client, weight=(None, 2.0)).with_order(np.int32(3))
    cd.norm(plant, "inf", executor=pool, solver=cd.pardiso_solver)
    models: list[ct.StateSpace] = cd.balred_delay(plant, np.arange(2, 5).tolist())
    gm, pm, wcg, wcp = cd.margin(plant)
    all_gms = cd.stability_margins(plant, returnall=True)[0]
    return gm + pm + wcg + wcp + all_gms.min() + len(models)


def wrong(plant: cd.DelayStateSpace) -> tuple[object, ...]:
    cd.balred_delay(plant, 4, method="trunacte")  # type: ignore[call-overload]
    cd.reduce_delay(plant, stopping="nest")  # type: ignore[arg-type]
    cd.reduce_delay(plant, [2, 4])  # type: ignore[arg-type]
    cd.norm(plant, executor=4)  # type: ignore[arg-type]
    gm, pm = cd.margin(plant)  # type: ignore[misc]
    return gm, pm, cd.balred_delay(plant, [2, 4]).nstates  # type: ignore[attr-defined]
